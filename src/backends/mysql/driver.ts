import { type LockError, permanentError, transientError } from '../../core/errors.ts';

/** What is used of `mysql2`, in its callback form. */
export interface Driver {
  createConnection(options: object): RawConnection;
}

export interface RawConnection {
  readonly threadId: number | null;
  readonly stream: { readonly destroyed: boolean; unref?(): void; destroySoon?(): void };
  readonly config: object;
  readonly _command?: unknown;
  readonly _closing?: boolean;
  connect(callback: (error: unknown) => void): void;
  /** Gives the command, which becomes `_command` when its turn comes. */
  query(options: object | string, callback: Callback): unknown;
  execute(options: object | string, values: readonly unknown[], callback: Callback): void;
  on(event: 'error' | 'end', listener: (error?: unknown) => void): void;
  removeListener(event: 'error' | 'end', listener: (error?: unknown) => void): void;
  end(callback: () => void): void;
  /** A pool's connections have this, since their `end` only releases them. */
  _realEnd?(callback: () => void): void;
  destroy(): void;
}

export interface RawPool {
  readonly config: { readonly connectionConfig: { readonly connectAttributes?: object } };
  getConnection(callback: (error: unknown, connection: RawConnection) => void): void;
}

/** The answer to a statement that gives no rows. */
export interface Summary {
  readonly affectedRows: number;
  readonly insertId: number | string;
  readonly serverStatus: number;
}

type Callback = (error: unknown, result: unknown[][] | Summary) => void;

export const ERRNO = {
  unknownDatabase: 1049,
  duplicateKey: 1062,
  unknownThread: 1094,
  unknownTable: 1146,
  deadlock: 1213,
  interrupted: 1317,
  timeLimit: 3024,
  userLockDeadlock: 3058,
} as const;

const PASSING_ERRNOS: ReadonlySet<unknown> = new Set([
  ...[1040, 1203, 1226], // too many connections
  ...[1053, 1152, 1158, 1159, 1160, 1161, 1927, 3169, 4031], // the server is ending this one
  ...[1290, 1792, 1836], // a failover has made it read-only
  ...[1020, 1205, 1969], // another statement was in the way
  ...[ERRNO.deadlock, ERRNO.interrupted, ERRNO.timeLimit],
]);

/** The driver's other fatal errors are about TLS or logging in. A closed connection's has no code. */
const NETWORK_CODES = /^(E[^R]\w+|PROTOCOL_\w+|)$/;

/** The server's error number, from the driver's error or from a `LockError` around it. */
export function errnoOf(error: unknown): number | undefined {
  const { errno, cause } = (error ?? {}) as { errno?: number; cause?: unknown };
  return errno ?? (cause === undefined ? undefined : errnoOf(cause));
}

export function toLockError(error: unknown): LockError {
  const { errno = 0, fatal, code } = error as { errno?: number; fatal?: boolean; code?: string };
  // The server's numbers are positive, and the system's negative.
  const mayPass = errno > 0 ? PASSING_ERRNOS.has(errno) : fatal && NETWORK_CODES.test(code ?? '');
  return mayPass ? transientError('MySQL is unavailable', error) : permanentError('MySQL refused', error);
}
