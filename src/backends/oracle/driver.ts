import { LockError, permanentError, transientError } from '../../core/errors.ts';
import { messageOf } from '../../util/errors.ts';

/** What is used of `oracledb`. */
export interface Driver {
  readonly BIND_OUT: number;
  readonly OUT_FORMAT_ARRAY: number;
  readonly DB_TYPE_BLOB: unknown;
  readonly BUFFER: unknown;
  getConnection(options: object): Promise<RawConnection>;
}

export interface RawPool {
  readonly poolMax: number;
  getConnection(): Promise<RawConnection>;
}

export interface RawConnection {
  clientId?: string;
  readonly transactionInProgress?: boolean;
  /** In Thin mode, the only way to the socket. */
  readonly _impl?: { nscon?: { ntAdapter?: { stream?: { unref(): void; destroy(): void } } } };
  execute(text: string, binds: object, options: object): Promise<Result>;
  break(): Promise<void>;
  close(options: { drop: boolean }): Promise<void>;
}

interface Result {
  readonly rows?: unknown[][];
  readonly outBinds?: { readonly answer?: unknown };
}

export const ORA = {
  duplicateKey: 1,
  unknownSession: 30,
  markedForKill: 31,
  interrupted: 1013,
  badBlock: 6550,
} as const;

/** The driver's codes for a network that failed, and the server's for a session or an instance that is ending. */
const CONNECTION_ENDED =
  /^(NJS-(003|50[0134]|51[0138]|521|530)|DPI-10(10|80)|ORA-(00028|0101[24]|0103[34]|01089|0109[02]|02396|0311[34]|03135))\b/;
/** Too many sessions, a listener that is not ready, or another statement in the way. */
const PASSING =
  /^(NJS-(040|076|123)|DPI-1067|ORA-(00018|00020|00054|00060|01013|12170|125(1[469]|2[018]|37|4[137])))\b/;

/** The server's error number, from the driver's error or from a `LockError` around it. */
export function errorNumberOf(error: unknown): number | undefined {
  return ((error instanceof LockError ? error.cause : error) as { errorNum?: number } | undefined)?.errorNum;
}

export function hasEndedConnection(error: unknown): boolean {
  return CONNECTION_ENDED.test(messageOf(error));
}

export function toLockError(error: unknown): LockError {
  if (error instanceof LockError) return error;
  const mayPass = hasEndedConnection(error) || PASSING.test(messageOf(error));
  return mayPass ? transientError('Oracle is unavailable', error) : permanentError('Oracle refused', error);
}

/** Inside a block, the server's own error is only quoted. */
export function isUnknownTable(error: unknown): boolean {
  return messageOf(error).includes('ORA-00942');
}
