import { invalid } from '../../../core/errors.ts';
import { type Adapter, dialectNamed, has, numbered, type Work } from './client.ts';

/** The drivers that the back ends can use themselves, as Knex and Sequelize name them. */
const KNEX_DRIVERS = ['pg', 'mysql2', 'mssql', 'oracledb'];
const SEQUELIZE_DIALECTS = ['postgres', 'mysql', 'mssql', 'oracle'];

interface Knex {
  client: { dialect: string; driverName: string; acquireConnection(): Promise<unknown> };
  isTransaction?: boolean;
  raw(text: string, values: unknown[]): PromiseLike<unknown>;
  transaction<T>(work: Work<T>, options: { isolationLevel?: string }): Promise<T>;
}

export const knex: Adapter = (db) => {
  if (!has<Knex>(db, 'raw', 'client', 'transaction')) return undefined;
  return {
    library: 'Knex',
    server: db.client.dialect,
    option: KNEX_DRIVERS.includes(db.client.driverName) ? 'knex' : undefined,
    kind: db.isTransaction ? 'transaction' : 'pool',
    query: (text, values) => db.raw(text, values),
    takesOptions: true,
    transact: (work, isolationLevel, options) =>
      db.transaction(work, { ...options, ...(isolationLevel && { isolationLevel }) }),
    connection: () => db.client.acquireConnection(),
  };
};

interface Sequelize {
  getDialect(): string;
  query(text: string, options: object): Promise<unknown>;
  transaction<T>(options: { isolationLevel?: string }, work: Work<T>): Promise<T>;
}
interface SequelizeTransaction {
  sequelize: Sequelize;
  afterCommit: unknown;
  connection: unknown;
}

export const sequelize: Adapter = (given) => {
  const transaction = has<SequelizeTransaction>(given, 'sequelize', 'afterCommit') ? given : undefined;
  const db: object = transaction?.sequelize ?? given;
  if (!has<Sequelize>(db, 'getDialect', 'query')) return undefined;
  const query = (text: string, values: unknown[], transaction: object | null | undefined) =>
    db.query(text, { transaction, useMaster: true, ...(values.length > 0 && { replacements: values }) });
  return {
    library: 'Sequelize',
    server: db.getDialect(),
    option: SEQUELIZE_DIALECTS.includes(db.getDialect()) ? 'sequelize' : undefined,
    kind: transaction ? 'transaction' : 'pool',
    query: (text, values) => query(text, values, transaction),
    queryAlone: (text, values) => query(text, values, null),
    takesOptions: true,
    transact: (work, isolation, options) =>
      db.transaction({ ...options, ...(isolation && { isolationLevel: isolation.toUpperCase() }) }, work),
    connection: () => transaction?.connection,
  };
};

interface Kysely {
  isTransaction: boolean;
  getExecutor(): { adapter: object; compileQuery(node: object, id: object): { sql: string } };
  executeQuery(compiled: object): Promise<unknown>;
  transaction(): KyselyBuilder;
}
interface KyselyBuilder {
  setIsolationLevel(level: string): KyselyBuilder;
  execute<T>(work: Work<T>): Promise<T>;
}

const QUERY_ID = { queryId: 'holdfast' };
const VALUE_AND_NAME = {
  kind: 'RawNode',
  sqlFragments: ['', ' ', ''],
  parameters: [
    { kind: 'ValueNode', value: 0 },
    { kind: 'IdentifierNode', name: 'x' },
  ],
};
/** By how each of Kysely's compilers writes `VALUE_AND_NAME`. */
const KYSELY_SERVERS: Readonly<Record<string, string>> = {
  '$1 "x"': 'postgres',
  '? `x`': 'mysql',
  '@1 "x"': 'mssql',
  '? "x"': 'sqlite',
};

export const kysely: Adapter = (db) => {
  if (!has<Kysely>(db, 'getExecutor', 'executeQuery', 'isTransaction')) return undefined;
  const server = serverOfKysely(db);
  return {
    library: 'Kysely',
    server,
    kind: db.isTransaction ? 'transaction' : 'pool',
    query: (text, parameters) =>
      db.executeQuery({
        sql: numbered(text, server),
        parameters,
        query: { kind: 'RawNode', sqlFragments: [text], parameters: [] },
        queryId: QUERY_ID,
      }),
    transact: (work, isolation) =>
      (isolation ? db.transaction().setIsolationLevel(isolation) : db.transaction()).execute(work),
  };
};

function serverOfKysely(db: Kysely): string {
  const executor = db.getExecutor();
  const classes = lineage(executor.adapter);
  if (dialectNamed(classes)) return classes;
  // A minifier has renamed the classes.
  return KYSELY_SERVERS[executor.compileQuery(VALUE_AND_NAME, QUERY_ID).sql] ?? classes;
}

/** The names of an object's classes: third parties' adapters extend Kysely's own. */
function lineage(object: object): string {
  const parent: object | null = Object.getPrototypeOf(object);
  return parent && parent !== Object.prototype ? `${parent.constructor.name} ${lineage(parent)}`.trim() : '';
}

interface Drizzle {
  dialect: { escapeParam(index: number): string };
  session: { client?: unknown };
  rollback?: unknown;
  execute(query: object): PromiseLike<unknown>;
  transaction<T>(work: Work<T>, options?: object): Promise<T>;
}

export const drizzle: Adapter = (db) => {
  if (!has<Drizzle>(db, 'dialect', 'session', 'transaction')) return undefined;
  const server = String(Reflect.get(db.dialect.constructor, Symbol.for('drizzle:entityKind')));
  if (dialectNamed(server) === 'sqlite')
    throw invalid('on SQLite, give Drizzle itself, on better-sqlite3 or bun:sqlite, and not its transaction');
  return {
    library: 'Drizzle',
    server,
    kind: db.rollback ? 'transaction' : 'pool',
    query(text, params) {
      let index = 0;
      const sql = text.replaceAll('?', () => db.dialect.escapeParam(index++));
      return db.execute({ getSQL: () => ({ toQuery: () => ({ sql, params }) }) });
    },
    takesOptions: true,
    // Given an empty object, Drizzle would send an empty SET TRANSACTION.
    transact: (work, isolationLevel, options) =>
      db.transaction(work, isolationLevel ? { ...options, isolationLevel } : options),
    connection: () => db.session.client,
    inner: () => db.session.client,
  };
};

interface MikroManager {
  getPlatform(): {
    quoteIdentifier(name: string): string;
    getDefaultSchemaName(): string | undefined;
    usesReturningStatement(): boolean;
  };
  getConnection(type: 'write'): {
    execute(text: string, values: unknown[], method: 'all' | 'run', transaction?: unknown): Promise<unknown>;
    /** Before MikroORM 7. */
    getKnex?(): unknown;
  };
  /** A transaction of Knex, or of Kysely from MikroORM 7 on. */
  getTransactionContext(): Partial<Knex> | undefined;
  transactional<T>(work: Work<T>, options: object): Promise<T>;
}

export const mikroOrm: Adapter = (given) => {
  const db = has<{ em: object }>(given, 'em') ? given.em : given;
  if (!has<MikroManager>(db, 'getPlatform', 'getTransactionContext', 'transactional')) return undefined;
  const transaction = db.getTransactionContext();
  const writer = db.getConnection('write');
  return {
    library: 'MikroORM',
    server: serverOfMikroOrm(db.getPlatform()),
    kind: transaction ? 'transaction' : 'pool',
    query: (text, values, isCounted) => writer.execute(text, values, isCounted ? 'run' : 'all', transaction),
    takesOptions: true,
    transact: (work, isolationLevel, options) =>
      db.transactional(work, { ...options, ...(isolationLevel && { isolationLevel }) }),
    connection: () => transaction?.client?.acquireConnection(),
    inner: () => writer.getKnex?.(),
  };
};

/** Class names would not survive a minifier. */
function serverOfMikroOrm(platform: ReturnType<MikroManager['getPlatform']>): string {
  const mark = platform.quoteIdentifier('x')[0];
  if (mark === '[') return 'mssql';
  if (mark === '"') return platform.getDefaultSchemaName() === 'public' ? 'postgres' : 'oracle';
  return platform.usesReturningStatement() ? 'sqlite' : 'mysql';
}

interface DataSource {
  options: { type: string };
  isInitialized: boolean;
  /** MySQL's pool is `pool`, and the other servers' is `master`. */
  driver: { master?: unknown; pool?: unknown };
  createQueryRunner(): Pick<EntityManager, 'query'> & { release(): Promise<void> };
}
interface EntityManager {
  /** `connection` before TypeORM 1. */
  dataSource?: DataSource;
  connection: DataSource;
  queryRunner?: { isTransactionActive: boolean; connect(): Promise<unknown> };
  getRepository: unknown;
  query(text: string, values: unknown[]): Promise<unknown>;
  transaction<T>(...args: [work: Work<T>] | [isolation: string, work: Work<T>]): Promise<T>;
}

export const typeorm: Adapter = (given) => {
  const db = has<{ manager: object }>(given, 'manager') ? given.manager : given;
  if (!has<EntityManager>(db, 'getRepository', 'query', 'transaction')) return undefined;
  const source = db.dataSource ?? db.connection;
  const server = source.options.type;
  const marked = (text: string): string => numbered(text, server, server === 'mssql' ? 0 : 1);
  return {
    library: 'TypeORM',
    server,
    kind: db.queryRunner?.isTransactionActive ? 'transaction' : 'pool',
    query: (text, values) => db.query(marked(text), values),
    queryAlone(text, values) {
      const runner = source.createQueryRunner();
      return runner.query(marked(text), values).finally(() => runner.release());
    },
    transact: (work, isolation) =>
      isolation ? db.transaction(isolation.toUpperCase(), work) : db.transaction(work),
    connection: () => db.queryRunner?.connect(),
    inner() {
      if (!source.isInitialized) throw invalid('db is not connected yet: await its initialize() first');
      return source.driver.master ?? source.driver.pool;
    },
  };
};

interface Prisma {
  _activeProvider: string;
  $connect?: unknown;
  $queryRawUnsafe(text: string, ...values: unknown[]): PromiseLike<unknown>;
  $executeRawUnsafe: Prisma['$queryRawUnsafe'];
  $transaction<T>(work: Work<T>, options: { isolationLevel?: string }): Promise<T>;
}

export const prisma: Adapter = (db) => {
  if (!has<Prisma>(db, '$queryRawUnsafe', '_activeProvider')) return undefined;
  const server = db._activeProvider;
  const pascalCase = (words: string): string =>
    words.replace(/(?:^| )(.)/g, (_, first) => first.toUpperCase());
  return {
    library: 'Prisma',
    server,
    kind: db.$connect ? 'pool' : 'transaction',
    // https://www.prisma.io/docs/orm/prisma-client/using-raw-sql/raw-queries#parameterized-queries
    query: (text, values, isCounted) =>
      db[isCounted ? '$executeRawUnsafe' : '$queryRawUnsafe'](numbered(text, server, 1, 'P'), ...values),
    takesOptions: true,
    transact: (work, isolation, options) =>
      db.$transaction(work, { ...options, ...(isolation && { isolationLevel: pascalCase(isolation) }) }),
  };
};
