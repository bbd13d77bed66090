import type { Finding, Place } from '../../core/contracts.ts';
import { finding } from '../../kit/doctor.ts';
import { withConnection } from '../../kit/lazy-client.ts';
import type { SqlDatabase } from '../../kit/sql/dialect.ts';
import type { SqlSettings } from '../../kit/sql/options.ts';
import { formatHost } from '../../kit/url.ts';
import { quote } from '../../util/text.ts';
import type { PostgresConnection } from './connection.ts';
import type { PostgresConnector } from './connector.ts';
import { isEncrypted } from './private.ts';
import { type Server, STANDBY, STANDBY_REMEDY } from './server.ts';
import { POOLER, POOLER_REMEDY } from './session.ts';
import { resolveTable } from './table.ts';

const FACTS = `SELECT
  current_setting('max_locks_per_transaction')::int8
    * (current_setting('max_connections')::int + current_setting('max_prepared_transactions')::int),
  (SELECT count(*) FROM pg_locks WHERE NOT fastpath),
  current_setting('fsync'), current_setting('synchronous_commit'),
  (SELECT json_agg(nspname ORDER BY nspname) FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
   WHERE relname = $1 AND relkind IN ('r', 'p'))`;
const PLACE = `SELECT current_database(), coalesce(
  (SELECT nspname FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
   WHERE relname = $1 AND pg_table_is_visible(pg_class.oid)), current_schema())`;
/** The limits of the server, the role and the database. -1 means none. */
const TIGHTEST_LIMIT = `SELECT most, used FROM (VALUES
  (current_setting('max_connections')::int - current_setting('superuser_reserved_connections')::int,
    (SELECT count(*) FROM pg_stat_activity WHERE datid IS NOT NULL)),
  ((SELECT rolconnlimit FROM pg_roles WHERE rolname = session_user),
    (SELECT count(*) FROM pg_stat_activity WHERE usename = session_user)),
  ((SELECT datconnlimit FROM pg_database WHERE datname = current_database()),
    (SELECT count(*) FROM pg_stat_activity WHERE datname = current_database()))
) AS limits (most, used) WHERE most >= 0 ORDER BY most - used LIMIT 1`;
/** A stock server has 6,400. */
const SMALL_LOCK_TABLE = 2000;

/** What `doctor` asks PostgreSQL. It connects even to a standby, to say that it is one. */
export function postgresAdmin(
  connector: PostgresConnector,
  settings: SqlSettings,
  schemas: readonly string[],
): Pick<SqlDatabase, 'locate' | 'diagnose' | 'countConnections'> {
  function ask<T>(job: (connection: PostgresConnection) => Promise<T>): Promise<T> {
    return withConnection(
      { connect: (scope) => connector.connectToBest(scope), classify: connector.classify },
      (connection) => connection.use(job),
    );
  }
  return {
    locate: () => ask((connection) => locate(connection, settings, schemas)),
    diagnose: () => ask((connection) => diagnose(connection, settings)),
    async countConnections() {
      const [[limit, used] = []] = await ask((connection) => connection.run({ text: TIGHTEST_LIMIT }));
      return { limit: Number(limit), used: Number(used) };
    },
  };
}

async function locate(
  connection: PostgresConnection,
  { table }: SqlSettings,
  schemas: readonly string[],
): Promise<Omit<Place, 'engine'>> {
  const { client } = connection;
  const { name } = await resolveTable(connection, table, schemas);
  const [[database, schema] = []] = await connection.run({ text: PLACE, values: [table.name] });
  return {
    server: client.host && decodeURIComponent(formatHost({ host: client.host, port: client.port })),
    database: database ?? undefined,
    schema: name.schema ?? schema ?? undefined,
    tls: isEncrypted(client),
  };
}

async function diagnose(connection: PostgresConnection, { engine, table }: SqlSettings): Promise<Finding[]> {
  const [[room, used, fsync, commit, schemas] = []] = await connection.run({
    text: FACTS,
    values: [table.name],
  });
  return [
    checkStandby(connection.server),
    checkPooler(connection.server, engine),
    ...(engine === 'session' ? [checkLockTable(Number(room), Number(used))] : []),
    checkDurability(fsync === 'on', commit === 'off'),
    ...(table.schema === undefined ? checkSchemas(table.name, JSON.parse(schemas ?? '[]')) : []),
  ];
}

function checkSchemas(table: string, schemas: string[]): Finding[] {
  if (schemas.length < 2) return [];
  const message = `the schemas ${schemas.map(quote).join(', ')} each have a table ${quote(table)}, and users of different ones do not exclude each other`;
  return [{ check: 'schemas', level: 'warning', message, remedy: `give every client table=SCHEMA.${table}` }];
}

function checkStandby({ isStandby, version }: Server): Finding {
  const fine = `this PostgreSQL ${version} server is a primary`;
  return finding('standby', fine, isStandby && { level: 'error', message: STANDBY, remedy: STANDBY_REMEDY });
}

function checkPooler({ isPooled, keepsSession }: Server, engine: SqlSettings['engine']): Finding {
  const why = keepsSession ? 'pooler=session vouches for it' : 'leases are safe behind it, and waiters poll';
  const fine = isPooled ? `there is a pooler: ${why}` : 'no pooler is in the way';
  const isUnsafe = engine === 'session' && !keepsSession;
  return finding('pooler', fine, isUnsafe && { level: 'error', message: POOLER, remedy: POOLER_REMEDY });
}

function checkLockTable(room: number, used: number): Finding {
  const message = `the server's lock table has room for about ${room} locks, with ${used} in use`;
  const remedy = 'raise max_locks_per_transaction, since any query can fail once the table is full';
  const isTight = room < SMALL_LOCK_TABLE || used > room / 2;
  return finding('lock table', message, isTight && { level: 'warning', message, remedy });
}

function checkDurability(syncs: boolean, commitsLazily: boolean): Finding {
  const fine = commitsLazily
    ? 'synchronous_commit is off, so holdfast turns it on for its own writes'
    : 'commits are durable';
  const message = 'fsync is off, so a power cut can lose leases and stored values';
  return finding('durability', fine, !syncs && { level: 'warning', message, remedy: 'turn fsync on' });
}
