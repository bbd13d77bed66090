import type { Finding } from '../../core/contracts.ts';
import { permanentError } from '../../core/errors.ts';
import { finding } from '../../kit/doctor.ts';
import type { MysqlLink } from './link.ts';

/** What a connection finds at its other end. */
export interface Server {
  readonly isMariadb: boolean;
  /** The connection's id, which behind a proxy is not the one that the driver was given. */
  readonly sessionId: number;
  /** `''` for none, and in lower case where the server ignores case. */
  readonly database: string;
  readonly variables: ReadonlyMap<string, string>;
}

/** No server has them all, and `SELECT @@name` would fail on the others. */
const VARIABLES = `SHOW VARIABLES WHERE Variable_name IN ('version', 'read_only', 'innodb_read_only', 'wsrep_on',
  'ndb_connectstring', 'group_replication_group_name', 'group_replication_single_primary_mode',
  'lower_case_table_names', 'binlog_format', 'innodb_flush_log_at_trx_commit')`;
/** Before these, a second GET_LOCK freed the first. */
const OLDEST = { MySQL: '5.7.5', MariaDB: '10.0.2' };
/** The greatest `wait_timeout` that every platform takes: 24 days. */
const LONGEST_IDLE_SECONDS = 2_147_483;

export async function describeServer(link: MysqlLink): Promise<Server> {
  const [rows, [session = []]] = await Promise.all([
    link.select({ text: VARIABLES }),
    link.select({ text: 'SELECT CONNECTION_ID(), HEX(DATABASE())' }),
  ]);
  const variables = new Map(rows.map(([name, value]) => [String(name), String(value)]));
  const database = Buffer.from(String(session[1] ?? ''), 'hex').toString();
  return {
    isMariadb: /mariadb/i.test(variables.get('version') ?? ''),
    sessionId: Number(session[0]),
    database: variables.get('lower_case_table_names') === '0' ? database : database.toLowerCase(),
    variables,
  };
}

/** Throws if two clients of this server could both get a lock. */
export function checkServer(server: Server): void {
  const fault = findHazards(server).find(({ level }) => level === 'error');
  if (fault) throw permanentError(`${fault.message}: ${fault.remedy}`);
}

/** Sets up a connection of our own. The server drops it after a silence of `leaseMs`, rounded up to seconds. */
export async function configure(link: MysqlLink, { variables }: Server, leaseMs?: number): Promise<void> {
  const seconds = leaseMs === undefined ? LONGEST_IDLE_SECONDS : Math.ceil(leaseMs / 1000);
  // A silence that begins in the middle of a packet has limits of its own.
  const limits = ['wait', 'net_read', 'net_write'].map((kind) => `${kind}_timeout = ${seconds}`);
  // Otherwise a sweep locks every row that it looks at. A log of statements does not allow it.
  const isolation = variables.get('binlog_format') !== 'STATEMENT';
  await Promise.all([
    link.select({ text: `SET SESSION autocommit = 1, ${limits.join(', ')}` }),
    isolation && link.select({ text: 'SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED' }),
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
        message: `${product} ${version} gives a connection only one lock at a time`,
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

function isOlder(version: string, than: string): boolean {
  return version.localeCompare(than, 'en', { numeric: true }) < 0;
}
