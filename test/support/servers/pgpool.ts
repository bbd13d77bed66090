import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { freePort, HOST } from './ports.ts';
import { queryPostgres } from './postgres.ts';
import { tempFolder, unprivileged } from './process.ts';
import { program } from './programs.ts';
import { Server } from './server.ts';

/** Pgpool-II before a primary and its standby. It sends every read that it can to the standby. */
export async function startPgpool(primary: { port: number }, standby: { port: number }) {
  const folder = tempFolder('pgpool', unprivileged);
  const port = await freePort();
  const settings = {
    backend_clustering_mode: 'streaming_replication',
    listen_addresses: HOST,
    port,
    pcp_listen_addresses: HOST,
    pcp_port: await freePort(),
    socket_dir: folder,
    pcp_socket_dir: folder,
    wd_ipc_socket_dir: folder,
    logdir: folder,
    pid_file_name: join(folder, 'pgpool.pid'),
    pool_passwd: '',
    sr_check_user: 'postgres',
    num_init_children: 16,
    // With this list, even the lock functions and pg_is_in_recovery count as reads.
    write_function_list: 'nextval,setval',
    backend_hostname0: HOST,
    backend_port0: primary.port,
    backend_weight0: 0,
    backend_hostname1: HOST,
    backend_port1: standby.port,
    backend_weight1: 1,
  };
  const lines = Object.entries(settings).map(
    ([name, value]) => `${name} = ${typeof value === 'string' ? `'${value}'` : value}\n`,
  );
  writeFileSync(join(folder, 'pgpool.conf'), lines.join(''));
  writeFileSync(join(folder, 'pcp.conf'), '');

  const url = `postgres://postgres@${HOST}:${port}/postgres`;
  const query = (text: string, values?: unknown[]) => queryPostgres(url, text, values);
  const server = new Server({
    url,
    port,
    folder,
    command: [
      await program('pgpool'),
      '-n',
      '-f',
      join(folder, 'pgpool.conf'),
      '-F',
      join(folder, 'pcp.conf'),
    ],
    user: unprivileged,
    ready: () => query('SELECT 1'),
    // Unlike SIGKILL, these take the child processes and shared memory along.
    stopSignal: 'SIGQUIT',
    killSignal: 'SIGQUIT',
  });
  return Object.assign(await server.start(), { query });
}
