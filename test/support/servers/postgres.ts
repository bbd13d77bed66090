import { appendFileSync, chownSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import pg from 'pg';
import { freshData } from './cache.ts';
import { freePort, HOST } from './ports.ts';
import { exec, tempFolder, unprivileged, until } from './process.ts';
import { program } from './programs.ts';
import { Server } from './server.ts';
import { certificates } from './tls.ts';

export interface PostgresOptions {
  /** Lines of postgresql.conf. */
  settings?: Record<string, string | number>;
  /** Demand passwords, and give this one to the superuser. */
  password?: string;
  /** Accept only TLS connections. The URL names the authority to trust. */
  tls?: boolean;
}

export type Postgres = Awaited<ReturnType<typeof launch>>;

/** Runs SQL on a connection of its own, and returns the rows. */
export async function queryPostgres(url: string, text: string, values?: unknown[]) {
  const client = new pg.Client({ connectionString: url, connectionTimeoutMillis: 10_000 });
  client.on('error', () => {});
  await client.connect();
  try {
    return (await client.query(text, values)).rows;
  } finally {
    await client.end();
  }
}

/** PostgreSQL, with the superuser and database `postgres`. */
export async function startPostgres(options: PostgresOptions = {}): Promise<Postgres> {
  const postgres = await program('postgres');
  const folder = tempFolder('postgres', unprivileged);
  const data = join(folder, 'data');
  const flags = '--username=postgres --auth=trust --encoding=UTF8 --locale=C --wal-segsize=1 --no-sync';
  await freshData(postgres, data, () => tool('initdb', [...flags.split(' '), data]));

  if (options.password !== undefined) {
    const sql = `ALTER ROLE postgres PASSWORD ${pg.escapeLiteral(options.password)}`;
    await exec(
      '/bin/sh',
      ['-c', 'printf "%s\\n" "$1" | "$0" --single -F -D "$2" postgres', postgres, sql, data],
      unprivileged,
    );
  }
  const access = `${HOST}/32 ${options.password === undefined ? 'trust' : 'scram-sha-256'}`;
  const rules = `${options.tls ? 'hostssl' : 'host'} all all ${access}\nhost replication all ${HOST}/32 trust\n`;
  writeFileSync(join(data, 'pg_hba.conf'), rules);
  if (options.tls) {
    const { cert, key } = await certificates();
    for (const [name, text] of Object.entries({ 'server.crt': cert, 'server.key': key })) {
      writeFileSync(join(data, name), text, { mode: 0o600 });
      chownSync(join(data, name), unprivileged.uid ?? -1, unprivileged.gid ?? -1);
    }
  }
  return launch(folder, options);
}

/** A streaming standby of `primary`, whose `application_name` is `standby`. */
export async function startPostgresStandby(primary: Postgres, settings: PostgresOptions['settings'] = {}) {
  const folder = tempFolder('standby', unprivileged);
  const source = `host=${HOST} port=${primary.port} user=postgres application_name=standby`;
  const flags = ['--write-recovery-conf', '--checkpoint=fast', '--no-sync'];
  await tool('pg_basebackup', [...flags, '--dbname', source, '--pgdata', join(folder, 'data')]);
  const standby = await launch(folder, { ...primary.options, settings });

  return Object.assign(standby, {
    /** Waits until the standby has replayed all that the primary has written so far. */
    async caughtUp() {
      const [{ lsn }] = await primary.query('SELECT pg_current_wal_lsn() AS lsn');
      const replayed = 'SELECT 1 WHERE pg_last_wal_replay_lsn() >= $1';
      await until('the standby to catch up', async () => (await standby.query(replayed, [lsn])).length);
    },
    async promote() {
      await standby.query('SELECT pg_promote()');
    },
  });
}

async function tool(name: string, args: string[]) {
  return exec(join(dirname(await program('postgres')), name), args, {
    ...unprivileged,
    env: { LC_ALL: 'C' },
  });
}

async function launch(folder: string, options: PostgresOptions) {
  const port = await freePort();
  const settings = {
    port,
    listen_addresses: HOST,
    unix_socket_directories: '',
    ssl: options.tls ? 'on' : 'off',
    shared_buffers: '16MB',
    dynamic_shared_memory_type: 'mmap',
    // Only a crash of the whole machine could tell.
    fsync: 'off',
    jit: 'off',
    ...options.settings,
  };
  const lines = Object.entries(settings).map(
    ([name, value]) => `${name} = ${pg.escapeLiteral(`${value}`)}\n`,
  );
  appendFileSync(join(folder, 'data', 'postgresql.conf'), lines.join(''));

  const password = options.password === undefined ? '' : `:${encodeURIComponent(options.password)}`;
  const tls = options.tls ? `?sslmode=verify-full&sslrootcert=${(await certificates()).caFile}` : '';
  const url = `postgres://postgres${password}@${HOST}:${port}/postgres${tls}`;
  const query = (text: string, values?: unknown[]) => queryPostgres(url, text, values);
  const server = new Server({
    url,
    port,
    folder,
    command: [await program('postgres'), '-D', 'data'],
    user: unprivileged,
    ready: () => query('SELECT 1'),
    stopSignal: 'SIGINT',
    // A crash as far as the data goes, but unlike SIGKILL it takes the child processes and shared memory along.
    killSignal: 'SIGQUIT',
  });
  return Object.assign(await server.start(), { options, query });
}
