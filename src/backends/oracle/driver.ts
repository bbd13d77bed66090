/** The part of `oracledb` that holdfast uses. */
export interface Driver {
  /** Whether it is in Thin mode, and so has no Oracle Client library under it. */
  readonly thin: boolean;
  readonly BIND_OUT: number;
  readonly OUT_FORMAT_ARRAY: number;
  readonly DB_TYPE_BLOB: unknown;
  readonly DB_TYPE_RAW: unknown;
  getConnection(options: object): Promise<RawConnection>;
}

export interface RawPool {
  readonly poolMax: number;
  getConnection(): Promise<RawConnection>;
}

export interface RawConnection {
  clientId?: string;
  /** Since oracledb 6.3. */
  readonly transactionInProgress?: boolean;
  execute(text: string, binds: object, options: object): Promise<Result>;
  break(): Promise<void>;
  close(options: { drop: boolean }): Promise<void>;
}

interface Result {
  readonly rows?: unknown[][];
  readonly outBinds?: { readonly answer?: unknown };
}
