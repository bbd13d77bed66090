import { LockError } from '../../core/errors.ts';
import { isInTransaction, sqliteConnectionOf } from '../../kit/sql/sqlite.ts';
import { notATransaction, type TransactionDialect } from '../../kit/sql/transaction.ts';
import { messageOf } from '../../util/errors.ts';
import { sqliteFences } from './transaction-tables.ts';

export const sqliteTransactions: TransactionDialect = {
  isolations: ['serializable'],
  blocksAllWriters: true,

  async lock() {
    const remedy = 'use lockedTransaction, or BEGIN IMMEDIATE, which excludes every other writer';
    throw new LockError('UNSUPPORTED', `SQLite has no named locks that end with a transaction: ${remedy}`);
  },

  async raiseFence(tx, id, token, storage) {
    const db = tx.kind === 'connection' && sqliteConnectionOf(await tx.connection());
    if (db && !isInTransaction(db)) throw notATransaction();
    const { quoted: table, create } = sqliteFences(storage.table);
    const raise = `INSERT INTO ${table} (id, token) VALUES ('${id}', ${token})
ON CONFLICT (id) DO UPDATE SET token = max(token, excluded.token)`;
    // The write comes first, because a transaction that has read cannot wait for another writer.
    // https://sqlite.org/rescode.html#busy_snapshot
    await tx.rows(raise).catch(async (error: unknown) => {
      if (!storage.createSchema || !messageOf(error).includes('no such table')) throw error;
      await tx.rows(create);
      await tx.rows(raise);
    });
    const [greatest] = await tx.first(`SELECT token FROM ${table} WHERE id = '${id}'`);
    return greatest;
  },
};
