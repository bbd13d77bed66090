import { existsSync } from 'node:fs';
import { realpath, statfs } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { Finding, SchemaOptions } from '../../core/contracts.ts';
import { invalid } from '../../core/errors.ts';
import { checkAccess, checkFileSystem, finding } from '../../kit/doctor.ts';
import type { Connection } from '../../kit/lazy-client.ts';
import { quoteIdentifier } from '../../kit/sql/options.ts';
import { readPragma, transact } from '../../kit/sql/sqlite.ts';
import { FENCES_TABLE } from '../../kit/sql/transaction.ts';
import type { StoreAdmin, StorePlace } from '../../kit/store/spec.ts';
import { quote } from '../../util/text.ts';
import type { SqliteTarget } from './settings.ts';
import { createTable, type LockTable } from './table.ts';
import { sqliteFences } from './transaction-tables.ts';

export const admin: StoreAdmin<SqliteTarget, LockTable> = {
  schema: (target, { drop, ...options }) =>
    tablesOf(target, options)
      .map(
        ({ name, create }) => `${drop ? `DROP TABLE IF EXISTS ${quoteIdentifier(name, '""')}` : create};\n`,
      )
      .join(''),

  async init(connection, target, options) {
    const tables = tablesOf(target, options);
    return connection.use(async (table) =>
      transact(table.db, 'write', () =>
        tables.map(({ name, create }) => {
          const existed = table.query('SELECT 1 FROM pragma_table_info(?)', name).length > 0;
          table.db.exec(create);
          return `${existed ? 'found' : 'made'} the table ${quote(name)}`;
        }),
      ),
    );
  },

  async diagnose(connection, target) {
    const write = connection.use((table) =>
      table.transact('write', () => table.query(`UPDATE ${table.name} SET version = version WHERE id = ''`)),
    );
    const access = await checkAccess('table', `${quote(target.table)} can be written`, 'error', write);
    if (access.level === 'error') return [access];
    const { file, journal, version } = await describe(connection);
    if (!file) {
      const message = 'the database is in memory, so its locks exclude nobody on another connection';
      return [access, { check: 'file system', level: 'warning', message, remedy: 'open a file' }];
    }
    return [access, checkFileSystem((await statfs(dirname(file))).type), checkJournal(journal, version)];
  },
};

export async function place(
  { path, table }: SqliteTarget,
  connection: Connection<LockTable>,
): Promise<StorePlace> {
  const file = path || (await describe(connection)).file;
  // Two spellings of a path, or a link to it, are one place.
  return { database: existsSync(file) ? await realpath(file) : file || ':memory:', table };
}

function tablesOf({ table }: SqliteTarget, { grantTo }: SchemaOptions): { name: string; create: string }[] {
  if (grantTo !== undefined) throw invalid("SQLite has no roles to grant to: set the file's permissions");
  const fences = sqliteFences({ schema: undefined, name: FENCES_TABLE });
  return [
    { name: table, create: createTable(table) },
    { name: FENCES_TABLE, create: fences.create },
  ];
}

function describe(
  connection: Connection<LockTable>,
): Promise<Record<'file' | 'journal' | 'version', string>> {
  return connection.use((table) =>
    table.transact('read', () => ({
      file: String(table.query('PRAGMA database_list')[0]?.file),
      journal: String(readPragma(table.db, 'journal_mode')),
      version: String(table.query('SELECT sqlite_version() AS version')[0]?.version),
    })),
  );
}

export function checkJournal(mode: string, version: string): Finding {
  if (mode === 'wal') {
    return finding(
      'journal',
      `a write-ahead log, on SQLite ${version}`,
      hasWalResetBug(version) && {
        level: 'warning',
        message: `in SQLite ${version}, a rare race between connections can corrupt a database with a write-ahead log`,
        remedy: 'use a driver with SQLite 3.51.3 or later',
      },
    );
  }
  const harm = /^(off|memory)$/.test(mode)
    ? 'a crash can corrupt the database'
    : 'each lock blocks readers, and flushes the disk several times';
  const message = `with journal_mode = ${mode}, ${harm}`;
  return { check: 'journal', level: 'warning', message, remedy: 'run PRAGMA journal_mode = WAL' };
}

/** @see https://sqlite.org/wal.html#walresetbug */
function hasWalResetBug(version: string): boolean {
  const [, minor = 0, patch = 0] = version.split('.').map(Number);
  const fixedFrom: Record<number, number> = { 44: 6, 50: 7, 51: 3 };
  return minor <= 51 && patch < (fixedFrom[minor] ?? Infinity);
}
