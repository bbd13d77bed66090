// The rows that transactions lock, and the auxiliary connection that makes them.
//
// The user's transaction cannot do this itself. DDL would commit it. A row that it inserted could not be shared,
// and its rollback would deadlock the waiters. Locking a missing row locks a gap, and so other names.
//
// Each name has two rows. Transactions lock the `lock` row. The `used` row says when that was last wanted, and is
// locked only here and briefly, so the auxiliary connection never waits for a holder.

import { invalid } from '../../core/errors.ts';
import { readConfig } from '../../kit/config.ts';
import type { Connector } from '../../kit/connector.ts';
import { AuxiliaryConnections } from '../../kit/sql/auxiliary.ts';
import { withTable } from '../../kit/sql/create.ts';
import type { TableDefinition } from '../../kit/sql/dialect.ts';
import type { SqlTransaction, Storage } from '../../kit/sql/transaction.ts';
import type { Address } from '../../kit/url.ts';
import type { MysqlConnection } from './connection.ts';
import { classify, ERRNO, errnoOf } from './errors.ts';
import { optionsSource, type Source, urlSource } from './source.ts';
import { CONFIG } from './url.ts';

type Login = Record<string, unknown>;

const LOGIN = `host port socketPath localAddress stream ssl connectTimeout user password password2 password3
  passwordSha1 authPlugins enableCleartextPlugin allowPublicKeyRetrieval serverPublicKey`.split(/\s+/);
const SWEEP_EVERY_MS = 1000;
/** Far longer than the step from providing a row to locking it. */
const UNUSED_SECONDS = 30;

const auxiliaries = new AuxiliaryConnections<MysqlConnection>();
/** For each connection, when it last swept each table. */
const sweepTimes = new WeakMap<MysqlConnection, Map<string, number>>();

/** Runs `work`, which must be safe to repeat, on this process's auxiliary connection to the server of `tx`. */
export async function withAuxiliary<T>(
  tx: SqlTransaction,
  { url }: Storage,
  hostname: string,
  work: (connection: MysqlConnection) => Promise<T>,
): Promise<T> {
  const login = url === undefined ? await loginOf(tx) : undefined;
  const key = JSON.stringify([hostname, url, login?.host, login?.port, login?.socketPath, login?.user]);
  const source = (): Source =>
    login ? optionsSource(login) : urlSource(readConfig(CONFIG, { url }).address as Address);
  return auxiliaries.use(key, () => connectorFor(source()), work);
}

/** Commits a `lock` row for each id, which no sweep will take in the near future. */
export async function provideRows(
  connection: MysqlConnection,
  { name, quoted: table, create }: TableDefinition,
  ids: readonly string[],
  createSchema: boolean,
): Promise<void> {
  const script = [
    'BEGIN',
    `INSERT INTO ${table} (id, kind, at) VALUES ${ids.map((id) => `('${id}', 'used', UNIX_TIMESTAMP())`)}
     ON DUPLICATE KEY UPDATE at = UNIX_TIMESTAMP()`,
    `INSERT INTO ${table} (id, kind) SELECT id, 'lock' FROM ${table}
     WHERE id IN (${ids.map((id) => `'${id}'`)}) GROUP BY id HAVING COUNT(*) = 1`,
    'COMMIT',
  ];
  const isMissing = (error: unknown): boolean => errnoOf(error) === ERRNO.unknownTable;
  const onNeed = { name, createSchema, isMissing, create: () => connection.run({ text: create }) };
  await withTable(onNeed, () => connection.script(script));
  if (isSweepDue(connection, table)) await sweep(connection, table);
}

function isSweepDue(connection: MysqlConnection, table: string): boolean {
  const times = sweepTimes.get(connection) ?? new Map<string, number>();
  if (performance.now() - (times.get(table) ?? -Infinity) < SWEEP_EVERY_MS) return false;
  sweepTimes.set(connection, times.set(table, performance.now()));
  return true;
}

/** Deletes both rows of each name that has not been used lately and is not locked. */
async function sweep(connection: MysqlConnection, table: string): Promise<void> {
  const isOld = `at < UNIX_TIMESTAMP() - ${UNUSED_SECONDS}`;
  const old = (await connection.select(`SELECT id FROM ${table} WHERE ${isOld}`)).map(String);
  if (old.length === 0) return;
  // Locking reads go by whole keys. A scan would lock other names' rows in passing, and fail a try.
  const claim = async (ids: string[], condition: string): Promise<string[]> => {
    const reads = ids.map(
      (id) => `SELECT id FROM ${table} WHERE id = '${id}' AND ${condition} FOR UPDATE SKIP LOCKED`,
    );
    return (await connection.script(reads)).map(String);
  };
  await connection.script(['BEGIN']);
  const unused = await claim(old, `kind = 'used' AND ${isOld}`);
  const free = await claim(unused, "kind = 'lock'");
  const deletes = free.flatMap((id) =>
    ['lock', 'used'].map((kind) => `DELETE FROM ${table} WHERE id = '${id}' AND kind = '${kind}'`),
  );
  await connection.script([...deletes, 'COMMIT']);
}

function connectorFor(source: Source): Connector<MysqlConnection> {
  return {
    classify,
    async connect(scope) {
      const connection = await source.open(scope, { program_name: 'holdfast' });
      // Above this level, reads and inserts would lock gaps.
      await connection.script([
        'SET autocommit = 1',
        'SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED',
      ]);
      return connection;
    },
  };
}

async function loginOf(tx: SqlTransaction): Promise<Login> {
  const { config } = ((await tx.connection()) ?? {}) as { config?: Login };
  if (config) return Object.fromEntries(LOGIN.map((option) => [option, config[option]]));
  throw invalid(
    'on MySQL this needs a second connection, and the client does not show how: give the url option',
  );
}
