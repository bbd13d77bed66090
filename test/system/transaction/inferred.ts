// Compiled, never run: `lockedTransaction` gives its callback each library's own type of transaction.

import type * as pglite from '@electric-sql/pglite';
import type * as mikro from '@mikro-orm/postgresql';
import type { NodePgDatabase } from 'drizzle-orm/node-postgres';
import type { Knex } from 'knex';
import type * as kysely from 'kysely';
import type * as mssql from 'mssql';
import type * as callbacks from 'mysql2';
import type * as mysql from 'mysql2/promise';
import type * as oracledb from 'oracledb';
import type * as pg from 'pg';
import type pgPromise from 'pg-promise';
import type postgres from 'postgres';
import type * as sequelize from 'sequelize';
import type * as typeorm from 'typeorm';
import type { TransactionOf } from '../../../src/transaction/index.ts';

type Same<A, B> = 0 extends 1 & A ? false : [A, B] extends [B, A] ? true : false;
type Gives<Db, Tx> = Same<TransactionOf<Db>, Tx>;
type Tables = { jobs: { id: number } };

type AllTrue<Checks extends true[]> = Checks;

export type Checked = AllTrue<
  [
    Gives<pg.Pool, pg.PoolClient>,
    Gives<pg.Client, pg.Client>,
    Gives<mysql.Pool, mysql.PoolConnection>,
    Gives<mysql.Connection, mysql.Connection>,
    Gives<callbacks.Pool, mysql.PoolConnection>,
    Gives<mssql.ConnectionPool, mssql.Transaction>,
    Gives<oracledb.Pool, oracledb.Connection>,
    Gives<Knex, Knex.Transaction>,
    Gives<sequelize.Sequelize, sequelize.Transaction>,
    Gives<kysely.Kysely<Tables>, kysely.Transaction<Tables>>,
    Gives<NodePgDatabase, Parameters<Parameters<NodePgDatabase['transaction']>[0]>[0]>,
    Gives<typeorm.DataSource, typeorm.EntityManager>,
    Gives<mikro.EntityManager, mikro.EntityManager>,
    Gives<postgres.Sql, postgres.TransactionSql>,
    Gives<pgPromise.IDatabase<object>, pgPromise.ITask<object> & object>,
    Gives<pglite.PGlite, pglite.Transaction>,
  ]
>;
