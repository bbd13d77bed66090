/** The part of `mysql2` that holdfast uses, in its callback form. */
export interface Driver {
  createConnection(options: object): RawConnection;
}

export interface RawConnection {
  /** The id in the server's greeting. */
  readonly threadId: number | null;
  readonly config: ConnectionConfig;
  connect(callback: (error: unknown) => void): void;
  /** Returns the driver's command. */
  query(options: object | string, callback: Callback): unknown;
  execute(options: object | string, values: readonly unknown[], callback: Callback): void;
  on(event: 'error' | 'end', listener: (error?: unknown) => void): void;
  removeListener(event: 'error' | 'end', listener: (error?: unknown) => void): void;
  end(callback: () => void): void;
  destroy(): void;
}

export interface ConnectionConfig {
  readonly host: string;
  readonly port: number;
  readonly socketPath?: string;
  readonly database?: string;
  readonly connectAttributes?: object;
}

export interface RawPool {
  readonly config: { readonly connectionConfig: ConnectionConfig };
  getConnection(callback: (error: unknown, connection: RawConnection) => void): void;
  listenerCount(event: 'connection'): number;
  emit(event: 'connection', connection: RawConnection): void;
}

/** The result of a statement that returns no rows. */
export interface Summary {
  readonly affectedRows: number;
  readonly insertId: number | string;
  readonly serverStatus: number;
}

/** Rows, a summary, or for several statements a list of those. */
export type Result = unknown[] | Summary;

type Callback = (error: unknown, result: Result) => void;
