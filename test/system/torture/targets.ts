// The set-ups that can be tortured: how to start each, and what can be done to its servers.
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { BlobServiceClient } from '@azure/storage-blob';
import { backendByUrl } from '../../../src/connect.ts';
import { collect, times } from '../../../src/testing/rig/expect.ts';
import { mongoSubject } from '../../backends/mongodb/subject.ts';
import { keysOn } from '../../backends/redis/subject.ts';
import { keysIn } from '../../backends/sqlite/support.ts';
import { connectClient, dump } from '../../backends/zookeeper/client.ts';
import { startAzurite } from '../../support/servers/azurite.ts';
import { startEtcdCluster } from '../../support/servers/etcd.ts';
import { startKubernetes } from '../../support/servers/kubernetes.ts';
import { startMongodbReplicaSet } from '../../support/servers/mongodb.ts';
import { startMoto } from '../../support/servers/moto.ts';
import { startMariadb, startMysql } from '../../support/servers/mysql.ts';
import { startPostgres } from '../../support/servers/postgres.ts';
import { tempFolder } from '../../support/servers/process.ts';
import { startRedis, startRedisCluster, startValkey } from '../../support/servers/redis.ts';
import { startMotoS3 } from '../../support/servers/s3.ts';
import type { Server } from '../../support/servers/server.ts';
import { startZookeeperCluster } from '../../support/servers/zookeeper.ts';
import { cluster, DURABLE, type Failovers, sentinel } from './failovers.ts';
import type { RushLoad } from './rush.ts';

export interface Target {
  url: string;
  servers: Server[];
  /** The server to crash next. Without this, none is: an emulator would forget its data. */
  victim?(chance: number): Server | Promise<Server>;
  failovers?: Failovers;
  /** Holds end with their connection, which is before their holder can hear of it. */
  sessions?: boolean;
  leaseMs?: number;
  /** How far a worker's wall clock may be moved. */
  skewMs?: number;
  /** Replaces `skewMs` on odd seeds, where cooldowns and rate limiters can be checked only if clocks nearly agree. */
  smallSkewMs?: number;
  /** If set, only the operations that need no capability, or one of these, are used. */
  only?: readonly string[];
  /** Why no worker runs release 1 here. Elsewhere one does, as in a rolling deploy. */
  release1?: 'unsupported' | 'faulty';
  /** What differs from the rush profile's usual load and lease. */
  rush?: Partial<RushLoad> & { leaseMs?: number };
  /** Every key, row, file or node in the store. */
  remains(): Promise<readonly string[]>;
}

// No library can keep more leases than the store is able to renew. With half a processor, as when runs go side by
// side, these stores manage about a hundred writes a second, so they get fewer callers and longer leases.
const LIGHT_LOAD = { callers: 25, names: 1000, burst: 300, idleLocks: 5, leaseMs: 20_000 };
/** Here all of a worker's locks share one renewal. */
const MEDIUM_LOAD = { callers: 50, burst: 1000, leaseMs: 15_000 };

const anyOf = (servers: Server[]) => ({
  servers,
  victim: (chance) => servers[Math.floor(chance * servers.length)],
});

const files = (engine: string) => async (): Promise<Target> => {
  const dir = tempFolder('torture');
  const remains = async () => [
    ...(await readdir(dir)),
    ...(await readdir(join(dir, 'records')).catch(() => [])),
  ];
  const rush = engine === 'lease' ? LIGHT_LOAD : undefined;
  return { url: `file://${dir}?engine=${engine}`, servers: [], rush, remains };
};

const sql = (start, engine: string) => async (): Promise<Target> => {
  const server = await start();
  const url = `${server.url}?engine=${engine}`;
  await init(url);
  const remains = async () =>
    (await server.query('SELECT id FROM holdfast_locks')).map(({ id }) => String(id));
  return { url, ...anyOf([server]), sessions: engine === 'session', remains };
};

const redis = (start) => async (): Promise<Target> => {
  const server = await start({ args: DURABLE });
  return { url: server.url, ...anyOf([server]), remains: () => keysOn([server]) };
};

export const TARGETS: Record<string, () => Promise<Target>> = {
  file: files('session'),
  'file-lease': files('lease'),
  postgres: sql(startPostgres, 'session'),
  'postgres-lease': sql(startPostgres, 'lease'),
  mysql: sql(startMysql, 'session'),
  'mysql-lease': sql(startMysql, 'lease'),
  mariadb: sql(startMariadb, 'session'),
  'mariadb-lease': sql(startMariadb, 'lease'),
  redis: redis(startRedis),
  valkey: redis(startValkey),
  'redis-sentinel': sentinel(false),
  'redis-sentinel-wait': sentinel(true),
  'redis-cluster-failover': cluster(false),
  'redis-cluster-wait': cluster(true),

  async sqlite() {
    const file = join(tempFolder('torture'), 'app.db');
    return {
      url: `sqlite://${file}?driver=libsql`,
      servers: [],
      release1: 'unsupported',
      remains: () => keysIn(file),
    };
  },
  async 'redis-cluster'() {
    const { url, nodes } = await startRedisCluster({ args: DURABLE });
    return { url, ...anyOf(nodes), remains: () => keysOn(nodes) };
  },
  async 'redis-quorum'() {
    const nodes = await times(3, () => startRedis({ args: DURABLE }));
    const url = `redis+quorum://${nodes.map((node) => new URL(node.url).host).join()}`;
    return { url, ...anyOf(nodes), remains: () => keysOn(nodes) };
  },
  async mongodb() {
    const { url, nodes, primary } = await startMongodbReplicaSet();
    return { url, servers: nodes, victim: primary, rush: LIGHT_LOAD, remains: mongoSubject('', url).remains };
  },
  async etcd() {
    const { url, nodes, leader } = await startEtcdCluster();
    const remains = async () => Object.keys(await nodes[0].dump());
    return {
      url,
      servers: nodes,
      victim: leader,
      leaseMs: 3000,
      smallSkewMs: 500,
      rush: MEDIUM_LOAD,
      remains,
    };
  },
  async zookeeper() {
    const { url, nodes, leader } = await startZookeeperCluster();
    const remains = async () => {
      const client = await connectClient(url);
      return Object.keys(await dump(client).finally(() => client.close()));
    };
    return { url, servers: nodes, victim: leader, leaseMs: 3000, rush: MEDIUM_LOAD, remains };
  },
  async dynamodb() {
    const server = await startMoto();
    const url = `${server.url}&maxClockSkew=2s`;
    await init(url);
    const remains = async () => {
      const admin = new DynamoDB(server.clientConfig);
      const { Items } = await admin.scan({ TableName: 'holdfast' }).finally(() => admin.destroy());
      return Items.map(({ pk }) => pk.S);
    };
    return {
      url,
      servers: [server],
      leaseMs: 3000,
      rush: LIGHT_LOAD,
      skewMs: 1000,
      remains,
    };
  },
  async s3() {
    const server = await startMotoS3();
    return {
      url: server.url,
      servers: [server],
      leaseMs: 3000,
      rush: LIGHT_LOAD,
      release1: 'unsupported',
      remains: server.keys,
    };
  },
  async kubernetes() {
    const server = await startKubernetes();
    const remains = async () =>
      (await server.leases()).map(({ metadata }) => metadata.annotations['holdfast/key']);
    return {
      url: server.url,
      release1: 'unsupported',
      servers: [server],
      leaseMs: 3000,
      rush: LIGHT_LOAD,
      remains,
    };
  },
  async azblob() {
    const server = await startAzurite();
    await init(server.url);
    const container = BlobServiceClient.fromConnectionString(server.connectionString).getContainerClient(
      'holdfast',
    );
    const remains = async () => (await collect(container.listBlobsFlat())).map(({ name }) => name);
    return {
      url: server.url,
      servers: [server],
      leaseMs: 3000,
      rush: LIGHT_LOAD,
      remains,
    };
  },
};

async function init(url: string) {
  await (await backendByUrl(url)).setup.init({});
}
