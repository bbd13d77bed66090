import type { Statement } from '../../kit/sql/dialect.ts';

const AS_TEXT = { getTypeParser: () => String };
/**
 * Pgpool-II would send a query to a standby, which may be behind and has locks of its own.
 * @see https://www.pgpool.net/docs/latest/en/html/runtime-config-load-balancing.html
 */
const ON_PRIMARY = '/*NO LOAD BALANCE*/ ';

/** What we use of a `pg` client. */
export interface PgClient {
  readonly host?: string;
  readonly port?: number;
  /** The process id that was given at start-up. */
  readonly processID: number | null;
  readonly connectionParameters: { query_timeout?: unknown };
  /** Absent with the native bindings. */
  readonly connection?: PgWire;
  /** Set if it sends queries without waiting for answers, and so refuses custom ones. */
  readonly pipeline?: boolean;
  binary?: boolean;
  connect(): Promise<unknown>;
  query(query: PgQuery): Promise<{ rows: TextRow[] }>;
  query(custom: { submit(wire: PgWire): void }): unknown;
  on(event: 'error', listener: (error: unknown) => void): unknown;
  on(event: 'notification', listener: (message: { channel: string; payload?: string }) => void): unknown;
  removeAllListeners(event: 'error'): unknown;
  end(): Promise<void>;
}

/** What we use of a `pg` client that stays the user's. */
export interface BorrowedPgClient extends Pick<PgClient, 'host' | 'processID' | 'connectionParameters'> {
  /** Whether it has no statement running or queued. */
  readonly readyForQuery?: boolean;
  readonly _connecting: boolean;
  readonly _connected: boolean;
  readonly _ending: boolean;
  readonly _queryable: boolean;
  readonly connection: Record<
    'on' | 'off',
    (event: 'readyForQuery', listener: (message: { status: Status }) => void) => unknown
  >;
  binary: boolean;
  query(query: PgQuery, callback: (error: unknown, result: { rows: TextRow[] }) => void): unknown;
  on(event: 'error' | 'end', listener: (error?: unknown) => void): unknown;
  off(event: 'error' | 'end', listener: (error?: unknown) => void): unknown;
}

/** As the server reports it after each statement: idle, in a transaction, or in one that has failed. */
export type Status = 'I' | 'T' | 'E';

export type PgClientClass = new (config: object) => PgClient;

/** Columns as the server writes them, whatever type parsers the user has set. */
export type TextRow = readonly (string | null)[];

interface PgQuery {
  readonly name: string | undefined;
  readonly text: string;
  readonly values: readonly unknown[] | undefined;
  readonly rowMode: 'array';
  readonly types: { getTypeParser(): (text: string) => string };
}

/** The messages of the protocol, as a custom query gets to send them. */
export interface PgWire {
  readonly stream: PgSocket;
  bind(message: { statement: string; values: readonly (string | null)[] }): void;
  execute(): void;
  sync(): void;
}

/** A socket, or whatever the user's `stream` option made. */
interface PgSocket {
  readonly encrypted?: boolean;
  cork?(): unknown;
  uncork?(): unknown;
  unref?(): unknown;
  setKeepAlive?(enable: boolean, delayMs: number): unknown;
  destroy(): unknown;
}

/** With a `name` it stays prepared on the connection. */
export function toQuery({ text, values }: Statement, name?: string): PgQuery {
  return {
    name,
    text: onPrimary(text),
    values,
    rowMode: 'array',
    types: AS_TEXT,
  };
}

export function onPrimary(text: string): string {
  return /^(SELECT|WITH)\b/.test(text) ? ON_PRIMARY + text : text;
}
