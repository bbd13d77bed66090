import type { Adapter, Client } from './client.ts';
import { mssql, mysql2, oracledb, pg, pglite, pgPromise, taggedSql } from './drivers.ts';
import { drizzle, knex, kysely, mikroOrm, prisma, sequelize, typeorm } from './orms.ts';
import { sqlite } from './sqlite.ts';

/** To support another library, add its adapter here. The first that recognises an object is used. */
const ADAPTERS: readonly Adapter[] = [
  sqlite,
  knex,
  sequelize,
  kysely,
  drizzle,
  mikroOrm,
  typeorm,
  prisma,
  pgPromise,
  taggedSql,
  pglite,
  pg,
  mysql2,
  mssql,
  oracledb,
];

export const SUPPORTED_CLIENTS =
  "a pool or connection of pg, mysql2, mssql or oracledb, a SQLite database, or an instance of postgres.js, pg-promise, PGlite, Bun's SQL, Knex, Sequelize, Kysely, Drizzle, TypeORM, MikroORM or Prisma";

/** Returns the `Client` for an object of any supported library. */
export function adapt(candidate: unknown): Client | undefined {
  // Instances of Knex and postgres.js are functions.
  if ((typeof candidate !== 'object' && typeof candidate !== 'function') || candidate === null)
    return undefined;
  for (const adapter of ADAPTERS) {
    const client = adapter(candidate);
    if (client) return client;
  }
  return undefined;
}
