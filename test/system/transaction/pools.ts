import mysql from 'mysql2/promise';
import pg from 'pg';

export type Pool = pg.Pool | mysql.Pool;

export function openPool(url: string): Pool {
  return url.startsWith('postgres') ? new pg.Pool({ connectionString: url }) : mysql.createPool(url);
}

export function borrow(pool: Pool) {
  return pool instanceof pg.Pool ? pool.connect() : pool.getConnection();
}

/** Runs SQL on a pool or connection of either driver. */
export async function rows(db, sql: string) {
  const result = await db.query(sql);
  return result.rows ?? result[0];
}
