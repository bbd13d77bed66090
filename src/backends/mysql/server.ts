import type { Finding } from '../../core/contracts.ts';
import { permanentError, transientError } from '../../core/errors.ts';
import { finding } from '../../kit/doctor.ts';
import type { SqlSettings } from '../../kit/sql/options.ts';
import type { MysqlConnection, Queryable } from './connection.ts';

export interface MysqlSettings extends SqlSettings {
  readonly pooler?: 'session' | undefined;
}

/** What a connection finds at its other end. */
export interface Server {
  readonly isMariadb: boolean;
  /** Whether the id in the greeting is not the session's, which means that a proxy sent the greeting. */
  readonly isBehindProxy: boolean;
  /** `''` for none, and in lower case where the server ignores case. */
  readonly database: string;
  readonly variables: ReadonlyMap<string, string>;
}

/** No server has them all, and `SELECT @@name` would fail on the others. */
const VARIABLES = `SHOW VARIABLES WHERE Variable_name IN ('version', 'read_only', 'innodb_read_only', 'wsrep_on',
  'ndb_connectstring', 'group_replication_group_name', 'group_replication_single_primary_mode',
  'lower_case_table_names', 'binlog_format', 'innodb_flush_log_at_trx_commit')`;
/** Before these versions, a second GET_LOCK freed the first. */
const OLDEST = { MySQL: '5.7.5', MariaDB: '10.0.2' };
/** The greatest `wait_timeout` that every platform takes: 24 days. */
const LONGEST_IDLE_SECONDS = 2_147_483;

export async function describeServer(connection: Queryable): Promise<Server> {
  const [rows, [session = []]] = await Promise.all([
    connection.select(VARIABLES),
    connection.select('SELECT CONNECTION_ID(), HEX(DATABASE())'),
  ]);
  const variables = new Map(rows.map(([name, value]) => [String(name), String(value)]));
  const database = Buffer.from(String(session[1] ?? ''), 'hex').toString();
  return {
    isMariadb: /mariadb/i.test(variables.get('version') ?? ''),
    // The greeting has room for 32 bits of the id.
    isBehindProxy: Number(BigInt(String(session[0])) % 2n ** 32n) !== connection.threadId,
    database: variables.get('lower_case_table_names') === '0' ? database : database.toLowerCase(),
    variables,
  };
}

/**
 * Throws if two clients of this server could both get a lock. If the address `wasPrimary` before, a read-only server
 * there means that a failover is under way, and the error is transient.
 */
export function checkServer(server: Server, wasPrimary = false): void {
  const fault = findHazards(server).find(({ level }) => level === 'error');
  if (fault?.check === 'standby' && wasPrimary) throw transientError('MySQL has become read-only');
  if (fault) throw permanentError(`${fault.message}: ${fault.remedy}`);
}

/** Sets up a connection of our own. The server drops it after a silence of `idleMs`, rounded up to seconds. */
export async function configure(
  connection: MysqlConnection,
  { variables }: Server,
  idleMs?: number,
): Promise<void> {
  const seconds = Math.min(Math.ceil((idleMs ?? Infinity) / 1000), LONGEST_IDLE_SECONDS);
  // A silence that begins in the middle of a packet has limits of its own.
  const limits = ['wait', 'net_read', 'net_write'].map((kind) => `${kind}_timeout = ${seconds}`);
  // Above READ COMMITTED, InnoDB locks gaps and every row that a sweep reads. A statement-based log forbids it.
  // https://dev.mysql.com/doc/refman/8.4/en/innodb-transaction-isolation-levels.html
  const canReadCommitted = variables.get('binlog_format') !== 'STATEMENT';
  await Promise.all([
    connection.select(`SET SESSION autocommit = 1, ${limits.join(', ')}`),
    canReadCommitted && connection.select('SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED'),
  ]);
}

export function findHazards({ isMariadb, variables }: Server): Finding[] {
  const isOn = (name: string): boolean => !['OFF', '0', '', undefined].includes(variables.get(name));
  const product = isMariadb ? 'MariaDB' : 'MySQL';
  const version = /^[\d.]*/.exec(variables.get('version') ?? '')?.[0] ?? '';
  const hasManyPrimaries =
    isOn('wsrep_on') ||
    isOn('ndb_connectstring') ||
    (isOn('group_replication_group_name') && !isOn('group_replication_single_primary_mode'));
  return [
    finding(
      'version',
      `the server is ${product} ${version}`,
      isOlder(version, OLDEST[product]) && {
        level: 'error',
        message: `${product} ${version} allows a connection only one lock at a time`,
        remedy: `upgrade to ${OLDEST[product]} or later`,
      },
    ),
    finding(
      'cluster',
      'the server is in no multi-primary cluster',
      hasManyPrimaries && {
        level: 'error',
        message:
          'the server is in a multi-primary cluster, where each node has its own locks and its own clock',
        remedy: 'keep locks on a server that is the only primary, or on another back end',
      },
    ),
    finding(
      'standby',
      'the server takes writes',
      (isOn('read_only') || isOn('innodb_read_only')) && {
        level: 'error',
        message: "the server is a read-only replica, whose locks would not exclude the primary's",
        remedy: 'connect to the primary',
      },
    ),
    finding(
      'durability',
      'each commit is flushed to disk',
      variables.get('innodb_flush_log_at_trx_commit') !== '1' && {
        level: 'warning',
        message: "a crash can lose the last second's leases and stored values",
        remedy: 'set innodb_flush_log_at_trx_commit = 1',
      },
    ),
  ];
}

/** A proxy may send each statement to another session, or to a replica. Leases do not depend on the session. */
export function findProxy({ isBehindProxy }: Server, { engine, pooler }: MysqlSettings): Finding {
  const vouched =
    engine === 'lease' ? 'leases are safe behind the proxy' : 'pooler=session vouches for the proxy';
  return finding(
    'proxy',
    isBehindProxy ? vouched : 'the connection goes straight to the server',
    isBehindProxy &&
      engine === 'session' &&
      pooler === undefined && {
        level: 'error',
        message: 'a proxy answers for the server, and may move a session away from its locks',
        remedy:
          'connect to the primary itself, use ?engine=lease, or add ?pooler=session if the proxy keeps each client on one connection to the primary',
      },
  );
}

function isOlder(version: string, than: string): boolean {
  return version.localeCompare(than, 'en', { numeric: true }) < 0;
}
