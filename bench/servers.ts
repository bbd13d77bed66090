import { pathToFileURL } from 'node:url';
import { startEtcd } from '../test/support/servers/etcd.ts';
import { startMongodb } from '../test/support/servers/mongodb.ts';
import { startMysql } from '../test/support/servers/mysql.ts';
import { startPostgres } from '../test/support/servers/postgres.ts';
import { tempFolder } from '../test/support/servers/process.ts';
import { startRedis } from '../test/support/servers/redis.ts';
import { startZookeeper } from '../test/support/servers/zookeeper.ts';

/** The version of each server that has been started. */
export const versions = new Map<string, string>();

/** A fresh server for each back end, with what the benchmark asks of it. */
export const SERVERS = {
  async redis() {
    const server = await startRedis();
    const info = async (section: string, pattern: RegExp) =>
      pattern.exec(`${await server.command('INFO', section)}`)?.[1];
    versions.set('Redis', await info('server', /redis_version:(\S+)/));
    return Object.assign(server, {
      /** Without the one that asks. */
      connections: async () => Number(await info('clients', /connected_clients:(\d+)/)) - 1,
      commands: async () => Number(await info('stats', /total_commands_processed:(\d+)/)),
      scriptCalls: async () => Number(await info('commandstats', /cmdstat_evalsha:calls=(\d+)/)),
      scriptUs: async () => Number(await info('commandstats', /cmdstat_evalsha:.*usec_per_call=([\d.]+)/)),
    });
  },

  async postgres() {
    // advisory-lock takes a connection for each caller. The rest are PostgreSQL's defaults, which tests turn down.
    const server = await startPostgres({
      settings: { max_connections: 300, shared_buffers: '128MB', fsync: 'on' },
    });
    const [{ server_version }] = await server.query('SHOW server_version');
    versions.set('PostgreSQL', server_version.split(' ')[0]);
    const others = `SELECT count(*)::int FROM pg_stat_activity
      WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()`;
    return Object.assign(server, { connections: async () => (await server.query(others))[0].count });
  },

  async mysql() {
    const server = await startMysql({ args: ['--innodb-flush-log-at-trx-commit=1'] });
    versions.set('MySQL', (await server.query('SELECT VERSION() AS version'))[0].version);
    const others = `SELECT COUNT(*) AS count FROM information_schema.processlist
      WHERE command <> 'Daemon' AND id <> CONNECTION_ID()`;
    return Object.assign(server, { connections: async () => (await server.query(others))[0].count });
  },

  'postgres-lease': () => SERVERS.postgres(),
  'mysql-lease': () => SERVERS.mysql(),
  mongodb: () => startMongodb(),
  etcd: () => startEtcd(),
  zookeeper: () => startZookeeper(),

  async file() {
    return { url: pathToFileURL(tempFolder('locks')).href, async [Symbol.asyncDispose]() {} };
  },
};
