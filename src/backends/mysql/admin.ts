import type { Finding, Place } from '../../core/contracts.ts';
import { checkAccess, finding } from '../../kit/doctor.ts';
import { quoteTable, type SqlSettings, type TableName } from '../../kit/sql/options.ts';
import { hex, type MysqlConnection, type Queryable } from './connection.ts';
import { NOW } from './dialect.ts';
import { ifAllowed, NAME, readLocks, TO_SEE_LOCKS } from './inspector.ts';
import { databaseTag } from './keys.ts';
import { describeServer, findHazards, findProxy, type MysqlSettings } from './server.ts';
import { takeMarker } from './session.ts';

/** A session sees its account's `MAX_USER_CONNECTIONS` as `@@max_user_connections`, and 0 for no limit. */
const LIMITS = `SELECT @@max_connections, @@max_user_connections,
  (SELECT COUNT(*) FROM information_schema.PROCESSLIST WHERE USER = SUBSTRING_INDEX(USER(), '@', 1))`;

export async function diagnose(connection: MysqlConnection, settings: MysqlSettings): Promise<Finding[]> {
  const server = await describeServer(connection);
  return [
    ...findHazards(server),
    findProxy(server, settings),
    ...(settings.engine === 'session' ? [await checkLocks(connection)] : []),
    finding(
      'inspection',
      'session locks can be listed',
      !(await readLocks(connection, 'LIMIT 0')) && {
        level: 'warning',
        message: 'session locks cannot be listed, nor their waiters counted',
        remedy: TO_SEE_LOCKS,
      },
    ),
  ];
}

export async function locate(connection: MysqlConnection): Promise<Omit<Place, 'engine'>> {
  const { database } = await describeServer(connection);
  return { ...connection.place, database: database || undefined };
}

export async function countConnections(
  connection: MysqlConnection,
): Promise<{ limit: number; used: number }> {
  const [[serverLimit, userLimit, ofUser] = []] = await connection.select(LIMITS);
  const [[, ofServer] = []] = await connection.select("SHOW GLOBAL STATUS LIKE 'Threads_connected'");
  const server = { limit: Number(serverLimit), used: Number(ofServer ?? ofUser) };
  const user = { limit: Number(userLimit), used: Number(ofUser) };
  return user.limit > 0 && user.limit - user.used < server.limit - server.used ? user : server;
}

/** Whether any client is seen to hold a lock of this engine in this database. What may not be read counts as no. */
export async function isInUse(
  connection: Queryable,
  engine: SqlSettings['engine'],
  table: TableName,
): Promise<boolean> {
  if (engine === 'lease') {
    // Reading a table would start or join a transaction of the user's.
    if (connection.isBorrowed) return false;
    const live = `SELECT 1 FROM ${quoteTable(table, '``')} WHERE id > 'lock.' AND id < 'lock/' AND keep_until > ${NOW} LIMIT 1`;
    return (await ifAllowed(connection, live))?.length === 1;
  }
  const suffix = `@${databaseTag((await describeServer(connection)).database)}`;
  const held = await readLocks(connection, `AND RIGHT(${NAME}, ${suffix.length}) = ${hex(suffix)} LIMIT 1`);
  return held?.length === 1;
}

function checkLocks(connection: MysqlConnection): Promise<Finding> {
  const proof = takeMarker(connection).then(({ marker }) =>
    connection.select(`SELECT RELEASE_LOCK(${marker})`),
  );
  return checkAccess('locks', 'the server keeps the locks of GET_LOCK', 'error', proof);
}
