import { type Adapter, has, numbered, type Work } from './client.ts';

interface Knex {
  client: { dialect: string; acquireConnection(): Promise<unknown> };
  isTransaction?: boolean;
  raw(text: string, values: unknown[]): PromiseLike<unknown>;
  transaction<T>(work: Work<T>, options: { isolationLevel?: string }): Promise<T>;
}

export const knex: Adapter = (db) => {
  if (!has<Knex>(db, 'raw', 'client', 'transaction')) return undefined;
  return {
    server: db.client.dialect,
    kind: db.isTransaction ? 'transaction' : 'pool',
    query: (text, values) => db.raw(text, values),
    transact: (work, isolationLevel) => db.transaction(work, { isolationLevel }),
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
  return {
    server: db.getDialect(),
    kind: transaction ? 'transaction' : 'pool',
    query: (text, values) =>
      db.query(text, { transaction, useMaster: true, ...(values.length > 0 && { replacements: values }) }),
    transact: (work, isolation) =>
      db.transaction(isolation ? { isolationLevel: isolation.toUpperCase() } : {}, work),
    connection: () => transaction?.connection,
  };
};

interface Kysely {
  isTransaction: boolean;
  getExecutor(): { adapter: object };
  executeQuery(compiled: object): Promise<unknown>;
  transaction(): KyselyBuilder;
}
interface KyselyBuilder {
  setIsolationLevel(level: string): KyselyBuilder;
  execute<T>(work: Work<T>): Promise<T>;
}

export const kysely: Adapter = (db) => {
  if (!has<Kysely>(db, 'getExecutor', 'executeQuery', 'isTransaction')) return undefined;
  const server = lineage(db.getExecutor().adapter);
  return {
    server,
    kind: db.isTransaction ? 'transaction' : 'pool',
    query: (text, parameters) =>
      db.executeQuery({
        sql: numbered(text, server),
        parameters,
        query: { kind: 'RawNode', sqlFragments: [text], parameters: [] },
        queryId: { queryId: 'holdfast' },
      }),
    transact: (work, isolation) =>
      (isolation ? db.transaction().setIsolationLevel(isolation) : db.transaction()).execute(work),
  };
};

/** The names of an object's classes: third parties' adapters extend Kysely's own. */
function lineage(object: object): string {
  const parent: object | null = Object.getPrototypeOf(object);
  return parent && parent !== Object.prototype ? `${parent.constructor.name} ${lineage(parent)}`.trim() : '';
}

interface Drizzle {
  dialect: object;
  session: { client?: unknown };
  rollback?: unknown;
  execute(query: object): PromiseLike<unknown>;
  transaction<T>(work: Work<T>, options?: { isolationLevel: string }): Promise<T>;
}

export const drizzle: Adapter = (db) => {
  if (!has<Drizzle>(db, 'dialect', 'session', 'transaction')) return undefined;
  const server = String(Reflect.get(db.dialect.constructor, Symbol.for('drizzle:entityKind')));
  return {
    server,
    kind: db.rollback ? 'transaction' : 'pool',
    query: (text, params) =>
      db.execute({ getSQL: () => ({ toQuery: () => ({ sql: numbered(text, server), params }) }) }),
    transact: (work, isolationLevel) => db.transaction(work, isolationLevel && { isolationLevel }),
    connection: () => db.session.client,
  };
};

interface EntityManager {
  /** `connection` before TypeORM 1. */
  dataSource?: { options: { type: string } };
  connection: { options: { type: string } };
  queryRunner?: { isTransactionActive: boolean; connect(): Promise<unknown> };
  getRepository: unknown;
  query(text: string, values: unknown[]): Promise<unknown>;
  transaction<T>(...args: [work: Work<T>] | [isolation: string, work: Work<T>]): Promise<T>;
}

export const typeorm: Adapter = (given) => {
  const db = has<{ manager: object }>(given, 'manager') ? given.manager : given;
  if (!has<EntityManager>(db, 'getRepository', 'query', 'transaction')) return undefined;
  const server = (db.dataSource ?? db.connection).options.type;
  return {
    server,
    kind: db.queryRunner?.isTransactionActive ? 'transaction' : 'pool',
    query: (text, values) => db.query(numbered(text, server, server === 'mssql' ? 0 : 1), values),
    transact: (work, isolation) =>
      isolation ? db.transaction(isolation.toUpperCase(), work) : db.transaction(work),
    connection: () => db.queryRunner?.connect(),
  };
};

interface Prisma {
  _activeProvider: string;
  $connect?: unknown;
  $queryRawUnsafe(text: string, ...values: unknown[]): PromiseLike<unknown>;
  $transaction<T>(work: Work<T>, options: { isolationLevel?: string }): Promise<T>;
}

export const prisma: Adapter = (db) => {
  if (!has<Prisma>(db, '$queryRawUnsafe', '_activeProvider')) return undefined;
  const server = db._activeProvider;
  const pascalCase = (words: string): string =>
    words.replace(/(?:^| )(.)/g, (_, first) => first.toUpperCase());
  return {
    server,
    kind: db.$connect ? 'pool' : 'transaction',
    // https://www.prisma.io/docs/orm/prisma-client/using-raw-sql/raw-queries#parameterized-queries
    query: (text, values) => db.$queryRawUnsafe(numbered(text, server, 1, 'P'), ...values),
    transact: (work, isolation) =>
      db.$transaction(work, { isolationLevel: isolation && pascalCase(isolation) }),
  };
};
