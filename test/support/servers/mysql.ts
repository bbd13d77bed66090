import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { createConnection } from 'mysql2/promise';
import { freshData } from './cache.ts';
import { freePort, HOST } from './ports.ts';
import { exec, isRoot, tempFolder } from './process.ts';
import { GALERA_PROVIDER, program } from './programs.ts';
import { Server } from './server.ts';
import { certificates } from './tls.ts';

export interface MysqlOptions {
  /** Further arguments. */
  args?: string[];
  /** Accept only TLS connections, under the authority of `certificates()`. */
  tls?: boolean;
}

const common = [
  ...(isRoot ? ['--user=root'] : []),
  '--skip-log-bin',
  '--max-connections=500',
  '--innodb-buffer-pool-size=32M',
  // Each commit reaches the kernel, so only a crash of the whole machine could lose it.
  '--innodb-flush-log-at-trx-commit=2',
];

// The performance schema is where the servers show who holds a lock. The tables that cost memory are not needed.
const lockView = [
  '--performance-schema=ON',
  '--performance-schema-instrument=wait/lock/metadata/sql/mdl=ON',
  '--performance-schema-digests-size=0',
  '--performance-schema-events-statements-history-long-size=0',
];

/** Runs SQL on a connection of its own, and returns the rows. */
export async function queryMysql(uri: string, sql: string, values?: unknown[], ssl?: { ca: string }) {
  const connection = await createConnection({ uri, ssl });
  connection.on('error', () => {});
  try {
    return (await connection.query(sql, values))[0];
  } finally {
    await connection.end();
  }
}

/** MySQL, with the user `root`, no password and the empty database `holdfast`. */
export async function startMysql(options: MysqlOptions = {}) {
  const mysqld = await program('mysql');
  const folder = tempFolder('mysql');
  const data = join(folder, 'data');
  const args = ['--no-defaults', `--datadir=${data}`, ...common, '--innodb-redo-log-capacity=8M'];
  await freshData(mysqld, data, () => exec(mysqld, [...args, '--initialize-insecure']));
  const lean = [...lockView, '--performance-schema-error-size=0'];
  return launch('mysql', folder, [mysqld, ...args, '--mysqlx=OFF', ...lean], options);
}

/** MariaDB, with the user `root`, no password and the empty database `holdfast`. */
export async function startMariadb(options: MysqlOptions = {}) {
  const mariadbd = await program('mariadb');
  const folder = tempFolder('mariadb');
  const data = join(folder, 'data');
  const args = ['--no-defaults', `--datadir=${data}`, ...common, '--innodb-log-file-size=8M'];
  const sibling = join(dirname(mariadbd), '../bin/mariadb-install-db');
  const install = existsSync(sibling) ? sibling : 'mariadb-install-db';
  const flags = ['--auth-root-authentication-method=normal', '--skip-test-db', '--skip-name-resolve'];
  await freshData(mariadbd, data, () => exec(install, [...args, ...flags]));
  return launch('mariadb', folder, [mariadbd, ...args, ...lockView], options);
}

/** The first node of a Galera cluster. */
export async function startGalera() {
  await program('galera');
  const address = `${HOST}:${await freePort()}`;
  const cluster = [
    '--binlog-format=ROW',
    '--wsrep-on=ON',
    `--wsrep-provider=${GALERA_PROVIDER}`,
    '--wsrep-cluster-address=gcomm://',
    `--wsrep-node-address=${address}`,
    `--wsrep-provider-options=gmcast.listen_addr=tcp://${address};gcache.size=8M`,
  ];
  return startMariadb({ args: cluster });
}

async function launch(scheme: string, folder: string, command: string[], { args = [], tls }: MysqlOptions) {
  const port = await freePort();
  const files = tls ? await certificates() : undefined;
  const ssl = files && { ca: files.ca };
  const network = [`--bind-address=${HOST}`, `--port=${port}`, `--socket=${join(folder, 'socket')}`];
  if (files) {
    network.push(`--ssl-ca=${files.caFile}`, `--ssl-cert=${files.certFile}`, `--ssl-key=${files.keyFile}`);
    network.push('--require-secure-transport=ON');
  }
  const root = `${scheme}://root@${HOST}:${port}/`;
  const url = `${root}holdfast`;
  const server = new Server({
    url,
    port,
    folder,
    command: [...command, ...network, ...args],
    ready: () => queryMysql(root, 'CREATE DATABASE IF NOT EXISTS holdfast', [], ssl),
  });
  const query = (sql: string, values?: unknown[]) => queryMysql(url, sql, values, ssl);
  return Object.assign(await server.start(), { query });
}
