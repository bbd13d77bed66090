import type { Statement } from '../../kit/sql/dialect.ts';
import type { PgClient, TextRow } from './driver.ts';
import { startupProcessId } from './private.ts';

export const STANDBY = 'this server is a standby, whose locks would exclude nobody on the primary';
export const STANDBY_REMEDY = 'connect to the primary';

/** @see https://neon.com/docs/connect/connection-pooling */
const NEON_HOST = /^ep-[\w-]+?(-pooler)?\.[\w.-]*neon\.tech$/i;

/** What is at the other end of a connection. */
export interface Server {
  /** The server process that answered first. */
  readonly pid: string;
  readonly version: number;
  readonly isLinux: boolean;
  readonly isStandby: boolean;
  /** True of a standby, and of a primary with `default_transaction_read_only`. */
  readonly isReadOnly: boolean;
  readonly isPooled: boolean;
  /** Whether every statement reaches the same server process, so that locks, settings and `LISTEN` stay. */
  readonly keepsSession: boolean;
}

/** The first statement on every connection. */
export const DESCRIBE_SERVER: Statement = {
  text: `SELECT pg_backend_pid(), current_setting('server_version_num')::int / 10000,
    version() ~ 'linux', pg_is_in_recovery(), current_setting('default_transaction_read_only')`,
};

/** Reads the answer to `DESCRIBE_SERVER`. `isSessionPooler` is the user's `pooler=session`. */
export function toServer(
  rows: readonly TextRow[],
  client: Pick<PgClient, 'processID' | 'host'>,
  isSessionPooler: boolean,
): Server {
  const [[pid, version, isLinux, isStandby, readOnly] = []] = rows;
  // Neon's proxy invents a process id on both of its hosts, so only the name tells them apart.
  const neon = NEON_HOST.exec(client.host ?? '');
  const isPooled = neon ? neon[1] !== undefined : pid !== startupProcessId(client);
  return {
    pid: String(pid),
    version: Number(version),
    isLinux: isLinux === 't',
    isStandby: isStandby === 't',
    isReadOnly: isStandby === 't' || readOnly === 'on',
    isPooled,
    keepsSession: !isPooled || (isSessionPooler && !neon),
  };
}
