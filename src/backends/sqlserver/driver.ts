/** The part of `mssql` that holdfast uses. */
export interface Driver {
  readonly ConnectionPool: PoolClass;
}

export type PoolClass = new (config: PoolConfig | string) => RawPool;

export interface PoolConfig {
  readonly options?: { readonly encrypt?: boolean | 'strict' };
  readonly encrypt?: boolean;
  beforeConnect?(connection: RawConnection): void;
}

export interface RawPool {
  readonly config: PoolConfig;
  connect(): Promise<unknown>;
  request(): {
    arrayRowMode: boolean;
    input(name: string, value: unknown): unknown;
    query(text: string): Promise<{ recordsets: unknown[][][] }>;
  };
  on(event: 'error', listener: () => void): void;
  close(): Promise<unknown>;
}

/** The part of `tedious` that holdfast uses. It is the driver under `mssql`, Knex and Sequelize. */
export interface Tedious {
  readonly TYPES: { readonly NVarChar: unknown; readonly BigInt: unknown };
  readonly Request: new (
    text: string,
    done: (error: unknown) => void,
  ) => {
    addParameter(name: string, type: unknown, value: unknown): void;
    setTimeout(ms: number): void;
    on(event: 'row', listener: (columns: Record<string, { value: unknown }>) => void): void;
  };
}

export interface RawConnection {
  on(event: 'error' | 'end', listener: (error?: unknown) => void): void;
  on(event: 'errorMessage', listener: (message: { number: number }) => void): void;
  execSql(request: unknown): void;
  cancel(): unknown;
  close(): void;
}
