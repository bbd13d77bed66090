import type { Backend } from '../core/contracts.ts';

/** One built-in back end. A test checks the exports and the peer dependencies in package.json against these. */
export interface ManifestRow {
  /** Its folder, and its entry point: `holdfast/NAME`. */
  readonly name: string;
  /** Its URL schemes, the usual one first. */
  readonly schemes: readonly string[];
  /** The optional peer dependencies that it can load. */
  readonly drivers: readonly string[];
  /** A back end is loaded only when its scheme is asked for. */
  load(): Promise<(options: { url: string }) => Backend>;
}

export const MANIFEST: readonly ManifestRow[] = [
  {
    name: 'file',
    schemes: ['file'],
    drivers: [],
    load: async () => (await import('./file/index.ts')).file,
  },
  {
    name: 'memory',
    schemes: ['memory'],
    drivers: [],
    load: async () => (await import('./memory/index.ts')).memory,
  },
  {
    name: 'postgres',
    schemes: ['postgres'],
    drivers: ['pg'],
    load: async () => (await import('./postgres/index.ts')).postgres,
  },
  {
    name: 'mysql',
    schemes: ['mysql', 'mariadb'],
    drivers: ['mysql2'],
    load: async () => (await import('./mysql/index.ts')).mysql,
  },
  {
    name: 'sqlserver',
    schemes: ['sqlserver'],
    drivers: ['mssql'],
    load: async () => (await import('./sqlserver/index.ts')).sqlserver,
  },
  {
    name: 'oracle',
    schemes: ['oracle'],
    drivers: ['oracledb'],
    load: async () => (await import('./oracle/index.ts')).oracle,
  },
  {
    name: 'sqlite',
    schemes: ['sqlite', 'sqlite3'],
    drivers: ['better-sqlite3', 'libsql'],
    load: async () => (await import('./sqlite/index.ts')).sqlite,
  },
  {
    name: 'redis',
    schemes: [
      ...['redis', 'rediss', 'valkey', 'valkeys'].flatMap((base) =>
        ['', '+cluster', '+sentinel', '+quorum'].map((kind) => base + kind),
      ),
      ...['redis+unix', 'redis+socket', 'redis-socket', 'unix'],
    ],
    drivers: ['ioredis', 'redis'],
    load: async () => (await import('./redis/index.ts')).redis,
  },
  {
    name: 'mongodb',
    schemes: ['mongodb', 'mongodb+srv'],
    drivers: ['mongodb'],
    load: async () => (await import('./mongodb/index.ts')).mongodb,
  },
  {
    name: 'dynamodb',
    schemes: ['dynamodb'],
    drivers: ['@aws-sdk/client-dynamodb'],
    load: async () => (await import('./dynamodb/index.ts')).dynamodb,
  },
  {
    name: 'azblob',
    schemes: ['azblob'],
    drivers: ['@azure/storage-blob', '@azure/identity'],
    load: async () => (await import('./azblob/index.ts')).azblob,
  },
  {
    name: 's3',
    schemes: ['s3'],
    drivers: ['@aws-sdk/client-s3'],
    load: async () => (await import('./s3/index.ts')).s3,
  },
  {
    name: 'kubernetes',
    schemes: ['kubernetes', 'k8s'],
    drivers: ['yaml'],
    load: async () => (await import('./kubernetes/index.ts')).kubernetes,
  },
  {
    name: 'etcd',
    schemes: ['etcd', 'etcds'],
    drivers: [],
    load: async () => (await import('./etcd/index.ts')).etcd,
  },
  {
    name: 'zookeeper',
    schemes: ['zookeeper'],
    drivers: ['node-zookeeper-client'],
    load: async () => (await import('./zookeeper/index.ts')).zookeeper,
  },
];
