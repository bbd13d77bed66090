import type { Name } from '../core/names.ts';
import type { AcquireOptions, Holding, Lock, WaitOptions } from '../core/types.ts';
import type { Isolation } from '../kit/sql/transaction.ts';

/** What a transaction can lock: a name, a `Lock`, or several of either. */
export type Lockable = Name | Lock<Holding> | readonly (Name | Lock<Holding>)[];

/** The namespace of the locks, and the table in which holdfast keeps its rows. */
export interface StorageOptions {
  /** The same as the `namespace` option of `connect`. */
  namespace?: string;
  /** `name` or `schema.name`. Default: `holdfast_fences`, and for locks on MySQL `holdfast_transaction_locks`. */
  table?: string;
  /** Whether to create the table when it is first needed. Default: `true`. */
  createSchema?: boolean;
  /** On MySQL, the URL for holdfast's extra connection. Only Kysely, Prisma and Bun need it: they hide their login. */
  url?: string;
}

/** Settings for `lockTransaction` and `tryLockTransaction`. */
export interface TransactionLockOptions extends WaitOptions, StorageOptions {
  /** The mode in which to lock names. A `Lock` has its own. Default: `'exclusive'`. */
  mode?: 'exclusive' | 'shared';
}

/** Settings for the transaction of `lockedTransaction`, and for taking its lock. */
export interface LockedTransactionOptions extends AcquireOptions {
  /** The isolation level. Default: the database's own. */
  isolation?: Isolation;
  /** Makes the transaction read-only. `UNSUPPORTED` on SQL Server and SQLite. */
  readOnly?: boolean;
  /** Options for the library's own transaction, such as Prisma's `timeout` and `maxWait`. */
  transaction?: object;
}

type Sqlite = { exec: unknown; prepare: unknown };

type Callback<Tx> = (work: (tx: Tx) => never, ...rest: never[]) => unknown;

/** The type of a transaction in the driver or ORM that `Db` comes from. */
export type TransactionOf<Db> = Db extends Sqlite | { $client: Sqlite }
  ? Db
  : Db extends { em: infer MikroOrm }
    ? MikroOrm
    : Db extends { transactional: unknown }
      ? Db
      : Db extends { unsafe: unknown; begin(options: never, work: (tx: infer TaggedSql) => never): unknown }
        ? TaggedSql
        : Db extends { oneOrNone: unknown; tx(options: never, work: (tx: infer PgPromise) => never): unknown }
          ? PgPromise
          : OrmTransactionOf<Db>;

type OrmTransactionOf<Db> = Db extends { $queryRawUnsafe: unknown }
  ? Omit<Db, '$connect' | '$disconnect' | '$on' | '$use' | '$extends'>
  : Db extends { createQueryRunner: unknown; manager: infer TypeOrm }
    ? TypeOrm
    : Db extends { transaction(): { execute: Callback<infer Kysely> } }
      ? Kysely
      : Db extends { getDialect: unknown; transaction(): Promise<infer Sequelize> }
        ? Sequelize
        : Db extends { request: unknown; transaction(): infer Mssql }
          ? Mssql
          : Db extends { getRepository: unknown }
            ? Db
            : Db extends { transaction: Callback<infer KnexOrDrizzle> }
              ? KnexOrDrizzle
              : ConnectionOf<Db extends { promise(): infer Mysql2 } ? Mysql2 : Db>;

type ConnectionOf<Db> = Db extends {
  totalCount: number;
  connect(callback: (error: never, client: infer Pg, done: never) => void): void;
}
  ? NonNullable<Pg>
  : Db extends {
        poolMax: unknown;
        getConnection(callback: (...args: infer Oracle) => void): void;
      }
    ? Extract<Oracle, [null, unknown]>[1]
    : Db extends { getConnection(): Promise<infer Pooled> }
      ? Pooled
      : Db;
