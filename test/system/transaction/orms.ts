import { symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { MikroORM as MikroMysql } from '@mikro-orm/mysql';
import { MikroORM as MikroPostgres } from '@mikro-orm/postgresql';
import { PrismaMariaDb } from '@prisma/adapter-mariadb';
import { PrismaPg } from '@prisma/adapter-pg';
import { drizzle as drizzleMysql } from 'drizzle-orm/mysql2';
import { drizzle as drizzlePg } from 'drizzle-orm/node-postgres';
import { drizzle as drizzlePostgresJs } from 'drizzle-orm/postgres-js';
import knex from 'knex';
import { CamelCasePlugin, Kysely, MysqlDialect, PostgresDialect, sql } from 'kysely';
import { createPool } from 'mysql2';
import pg from 'pg';
import pgPromise from 'pg-promise';
import postgresJs from 'postgres';
import { Sequelize } from 'sequelize';
import { DataSource } from 'typeorm';
import { exec, tempFolder } from '../../support/servers/process.ts';

/** A library, used in its own way, with a pool of one connection. */
export interface Orm {
  db: object;
  transaction(work: (tx) => Promise<unknown>): Promise<unknown>;
  run(tx, text: string): PromiseLike<unknown>;
  close(): Promise<unknown>;
}

const isPostgres = (url: string) => url.startsWith('postgres');
const pgPool = (url: string) => new pg.Pool({ connectionString: url, max: 1 });
const mysqlPool = (uri: string) => createPool({ uri, connectionLimit: 1 });

export const ORMS: Record<string, (url: string) => Promise<Orm>> = {
  async Knex(url) {
    const db = knex({ client: isPostgres(url) ? 'pg' : 'mysql2', connection: url, pool: { min: 0, max: 1 } });
    return {
      db,
      transaction: (work) => db.transaction(work),
      run: (tx, text) => tx.raw(text),
      close: () => db.destroy(),
    };
  },
  async Sequelize(url) {
    const db = new Sequelize(url, { logging: false, pool: { max: 1 } });
    return {
      db,
      transaction: (work) => db.transaction(work),
      run: (transaction, text) => db.query(text, { transaction }),
      close: () => db.close(),
    };
  },
  async Kysely(url) {
    const dialect = isPostgres(url)
      ? new PostgresDialect({ pool: pgPool(url) })
      : new MysqlDialect({ pool: mysqlPool(url) });
    const db = new Kysely({ dialect, plugins: [new CamelCasePlugin()] });
    return {
      db,
      transaction: (work) => db.transaction().execute(work),
      run: (tx, text) => sql.raw(text).execute(tx),
      close: () => db.destroy(),
    };
  },
  async Drizzle(url) {
    const db = isPostgres(url) ? drizzlePg(pgPool(url)) : drizzleMysql(mysqlPool(url).promise());
    return {
      db,
      transaction: (work) => db.transaction(work),
      run: (tx, text) => tx.execute(text),
      close: () => db.$client.end(),
    };
  },
  async TypeORM(url) {
    const db = await new DataSource({
      type: isPostgres(url) ? 'postgres' : 'mysql',
      url,
      poolSize: 1,
    }).initialize();
    return {
      db,
      transaction: (work) => db.transaction(work),
      run: (tx, text) => tx.query(text),
      close: () => db.destroy(),
    };
  },
  async MikroORM(url) {
    const orm = await (isPostgres(url) ? MikroPostgres : MikroMysql).init({
      clientUrl: url,
      pool: { min: 0, max: 1 },
      discovery: { warnWhenNoEntities: false },
    });
    const db = orm.em.fork();
    return {
      db,
      transaction: (work) => db.transactional(work),
      run: (tx, text) => tx.execute(text),
      close: () => orm.close(),
    };
  },
  async Prisma(url) {
    const { PrismaClient } = await generatePrisma(isPostgres(url) ? 'postgresql' : 'mysql');
    const adapter = isPostgres(url)
      ? new PrismaPg({ connectionString: url, max: 1 })
      : new PrismaMariaDb(`${url}?connectionLimit=1`);
    const db = new PrismaClient({ adapter, transactionOptions: { maxWait: 60_000, timeout: 60_000 } });
    return {
      db,
      transaction: (work) => db.$transaction(work),
      run: (tx, text) => tx.$executeRawUnsafe(text),
      close: () => db.$disconnect(),
    };
  },
};

const POSTGRES_ONLY: typeof ORMS = {
  async 'postgres.js'(url) {
    const db = postgresJs(url, { max: 1, transform: postgresJs.camel, onnotice() {} });
    return {
      db,
      transaction: (work) => db.begin(work),
      run: (tx, text) => tx.unsafe(text),
      close: () => db.end(),
    };
  },
  async 'Drizzle with postgres.js'(url) {
    const db = drizzlePostgresJs(postgresJs(url, { max: 1, onnotice() {} }));
    return {
      db,
      transaction: (work) => db.transaction(work),
      run: (tx, text) => tx.execute(text),
      close: () => db.$client.end(),
    };
  },
  async 'pg-promise'(url) {
    const db = pgPromise({ noWarnings: true })({ connectionString: url, max: 1 });
    return {
      db,
      transaction: (work) => db.tx(work),
      run: (tx, text) => tx.any(text),
      close: () => db.$pool.end(),
    };
  },
};

/** The libraries that can reach the server at `url`. */
export const ormsFor = (url: string) => Object.entries({ ...ORMS, ...(isPostgres(url) && POSTGRES_ONLY) });

/** Returns the generated client's module. Generating also validates `models`. */
export async function generatePrisma(provider: string, models = '') {
  const folder = tempFolder('prisma');
  const modules = fileURLToPath(new URL('../../node_modules', import.meta.url));
  symlinkSync(modules, join(folder, 'node_modules'));
  const schema = `generator client {
  provider = "prisma-client"
  output = "client"
}
datasource db {
  provider = "${provider}"
}
${models}`;
  writeFileSync(join(folder, 'schema.prisma'), schema);
  writeFileSync(join(folder, 'package.json'), '{ "type": "module" }');
  // Generating never runs the schema engine, but would download it unless one is named.
  const offline = { CHECKPOINT_DISABLE: '1', PRISMA_SCHEMA_ENGINE_BINARY: process.execPath };
  const command = [join(modules, 'prisma/build/index.js'), 'generate', '--no-hints'];
  await exec(process.execPath, command, {
    cwd: folder,
    env: { HOME: folder, PATH: process.env.PATH, ...offline },
  });
  return import(join(folder, 'client/client.ts'));
}
