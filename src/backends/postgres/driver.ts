/** What we use of a `pg` client. */
export interface PgClient {
  /** The process id that was given at start-up. */
  readonly processID: number | null;
  readonly connectionParameters: { query_timeout?: unknown };
  readonly connection?: { readonly stream: PgSocket };
  binary?: boolean;
  connect(): Promise<unknown>;
  query(query: PgQuery): Promise<{ rows: TextRow[] }>;
  on(event: 'error', listener: (error: unknown) => void): unknown;
  on(event: 'notification', listener: (message: { channel: string; payload?: string }) => void): unknown;
  removeAllListeners(event: 'error'): unknown;
  end(): Promise<void>;
}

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

/** A socket, or whatever the user's `stream` option made. */
interface PgSocket {
  unref?(): unknown;
  setKeepAlive?(enable: boolean, delayMs: number): unknown;
  destroy(): unknown;
}
