import { type LockError, permanentError, transientError } from '../../core/errors.ts';
import { messageOf } from '../../util/errors.ts';

/** What is used of `mssql`. */
export interface Driver {
  readonly ConnectionPool: PoolClass;
}

export type PoolClass = new (config: Config | string) => RawPool;

export interface Config {
  readonly options?: object;
}

export interface RawPool {
  readonly config: Config;
  /** Its timer looks for idle connections. */
  readonly pool?: { readonly interval?: { unref?(): void } };
  connect(): Promise<unknown>;
  acquire(requester: unknown): Promise<RawConnection>;
  release(connection: RawConnection): void;
  request(): {
    arrayRowMode: boolean;
    input(name: string, value: unknown): unknown;
    query(text: string): Promise<{ recordsets: unknown[][][] }>;
  };
  on(event: 'error', listener: () => void): void;
  close(): Promise<unknown>;
}

/** What is used of `tedious`, which lies under `mssql`, Knex and Sequelize. */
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
  readonly closed: boolean;
  readonly socket?: { unref(): void };
  on(event: 'error' | 'end', listener: (error?: unknown) => void): void;
  execSql(request: unknown): void;
  cancel(): unknown;
  close(): void;
}

export const ERROR = {
  unknownTable: 208,
  noViewPermission: [297, 300, 262],
  duplicateKey: 2627,
  unknownSession: 6106,
} as const;

const PASSING_CODES =
  /^E(SOCKET|TIMEOUT|CLOSE|CONNCLOSED|CONNRESET|PIPE|CANCEL|INSTLOOKUP|INVALIDSTATE|NOTOPEN)$/;
const PASSING_NUMBERS: ReadonlySet<unknown> = new Set([
  ...[1204, 1205, 1222], // out of locks, or another statement was in the way
  ...[596, 6005], // the server is ending this session
  ...[976, 983, 3906], // a failover is under way
  ...[10928, 10929, 40197, 40501, 40613, 49918, 49919, 49920], // Azure SQL is busy or moving
]);

interface DriverError {
  readonly number?: number;
  readonly code?: string;
  readonly isTransient?: boolean;
  readonly cause?: unknown;
  readonly originalError?: unknown;
  readonly errors?: unknown[];
}

/** A property of an error or of one that it wraps. */
export function detailOf<Name extends keyof DriverError>(error: unknown, name: Name): DriverError[Name] {
  if (typeof error !== 'object' || error === null) return undefined;
  const { cause, originalError, errors } = error as DriverError;
  return detailOf(originalError ?? errors?.[0] ?? cause, name) ?? (error as DriverError)[name];
}

export function toLockError(error: unknown): LockError {
  const { code = detailOf(error, 'code') } = error as DriverError;
  const mayPass =
    PASSING_NUMBERS.has(detailOf(error, 'number')) ||
    detailOf(error, 'isTransient') ||
    (PASSING_CODES.test(code ?? '') && !/certificate/i.test(messageOf(error)));
  return mayPass
    ? transientError('SQL Server is unavailable', error)
    : permanentError('SQL Server refused', error);
}
