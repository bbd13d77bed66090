import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort, HOST } from './ports.ts';
import { queryPostgres } from './postgres.ts';
import { tempFolder, unprivileged } from './process.ts';
import { program } from './programs.ts';
import { Server } from './server.ts';

export interface PgBouncerOptions {
  mode?: 'transaction' | 'session';
  poolSize?: number;
  /** Further lines of pgbouncer.ini. */
  settings?: Record<string, string | number>;
}

/** PgBouncer in front of every database of a PostgreSQL server, for the user in that server's URL. */
export async function startPgBouncer(postgres: { url: string }, options: PgBouncerOptions = {}) {
  const target = new URL(postgres.url);
  const folder = tempFolder('pgbouncer', unprivileged);
  const port = await freePort();
  const settings = {
    listen_addr: HOST,
    listen_port: port,
    unix_socket_dir: '',
    auth_type: 'trust',
    auth_file: 'users.txt',
    admin_users: target.username,
    pool_mode: options.mode ?? 'transaction',
    default_pool_size: options.poolSize ?? 10,
    max_client_conn: 500,
    server_login_retry: 1,
    log_connections: 0,
    log_disconnections: 0,
    ...options.settings,
  };
  const ini = [
    '[databases]',
    `* = host=${target.hostname} port=${target.port || 5432}`,
    '[pgbouncer]',
    ...Object.entries(settings).map(([name, value]) => `${name} = ${value}`),
  ];
  const quoted = (part: string) => `"${decodeURIComponent(part).replaceAll('"', '""')}"`;
  writeFileSync(join(folder, 'pgbouncer.ini'), `${ini.join('\n')}\n`);
  writeFileSync(join(folder, 'users.txt'), `${quoted(target.username)} ${quoted(target.password)}\n`);

  const url = `postgres://${target.username}@${HOST}:${port}${target.pathname}`;
  const query = (text: string, values?: unknown[]) => queryPostgres(url, text, values);
  const server = new Server({
    url,
    port,
    folder,
    command: [await program('pgbouncer'), 'pgbouncer.ini'],
    user: unprivileged,
    ready: () => query('SELECT 1'),
    // Newer versions answer SIGTERM by waiting for every client to leave.
    stopSignal: 'SIGKILL',
  });
  return Object.assign(await server.start(), { query });
}
