import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { AcquireOptions } from '../../src/index.ts';
import { openFloor, type Replay } from './floor.ts';

export interface Hold {
  release(): Promise<unknown>;
}

/** Waits for as long as it takes. Like most callers, it starts from the name each time. */
export interface Acquire<H = Hold> {
  (name: string, options?: AcquireOptions): Promise<H>;
  /** The floor's stand-in for many callers, whose requests holdfast sends in batches. */
  replay?(names: string[]): Promise<Replay>;
}

export interface Tuning {
  /** The pause between the tries of a library that polls. */
  retryMs?: number;
  poolSize?: number;
  leaseMs?: number;
  engine?: 'lease';
  linger?: string;
}

/** holdfast's default, given to every peer that has a lease. */
export const LEASE_MS = 30_000;

/** Each library loads on demand, so that a process holds only the one that it measures. */
export const LIBRARIES = {
  async holdfast(url, tuning) {
    const locks = await openHoldfast(url, tuning);
    return (name, options) => locks.mutex(name).acquire(options);
  },

  floor: async (url, tuning) => openFloor(url, await openHoldfast(url, tuning)),

  async 'redis-semaphore'(url, { retryMs }) {
    const { Mutex } = await import('redis-semaphore');
    const client = await openRedis(url);
    const options = { retryInterval: retryMs, lockTimeout: LEASE_MS, acquireTimeout: Infinity };
    return async (name) => {
      const mutex = new Mutex(client, name, options);
      await mutex.acquire();
      return mutex;
    };
  },

  async redlock(url, { retryMs }) {
    const { default: Redlock } = await import('redlock');
    // The jitter is half the delay, as it is by default.
    const settings = { retryCount: -1, retryDelay: retryMs, retryJitter: retryMs / 2 };
    const redlock = new Redlock([await openRedis(url)], settings);
    return (name) => redlock.acquire([name], LEASE_MS);
  },

  async '@verrou/core'(url, { retryMs, poolSize }) {
    const { LockFactory } = await import('@verrou/core');
    const store = await openVerrouStore(url, poolSize);
    const factory = new LockFactory(store.factory(), { retry: { delay: retryMs } });
    return async (name) => {
      const lock = factory.createLock(name, LEASE_MS);
      // On MySQL its writes can deadlock under contention, and it leaves the retry to the caller.
      const insist = (call) =>
        call().catch((error) => (error.code === 'ER_LOCK_DEADLOCK' ? insist(call) : Promise.reject(error)));
      if (!(await insist(() => lock.acquire()))) throw new Error(`@verrou/core gave up on ${name}`);
      return { release: () => insist(() => lock.release()) };
    };
  },

  async 'advisory-lock'(url) {
    const { default: module } = await import('advisory-lock');
    const mutex = module.default(url);
    return async (name) => ({ release: await mutex(name).lock() });
  },

  async 'proper-lockfile'(url, { retryMs }) {
    const { default: lockfile } = await import('proper-lockfile');
    const folder = fileURLToPath(url);
    // `forever` repeats the last pause. A large count would build a list of pauses at every call.
    const retries = { forever: true, retries: 1, minTimeout: retryMs, maxTimeout: retryMs };
    const options = { retries, realpath: false, stale: LEASE_MS };
    return async (name) => ({ release: await lockfile.lock(join(folder, name), options) });
  },

  async pg(url, { poolSize }) {
    const { default: pg } = await import('pg');
    const pool = new pg.Pool({ connectionString: url, max: poolSize, idleTimeoutMillis: 0 });
    const lock = 'SELECT pg_advisory_lock(hashtextextended($1, 0))';
    const unlock = 'SELECT pg_advisory_unlock(hashtextextended($1, 0))';
    return async (name) => {
      const client = await pool.connect();
      await client.query({ name: 'lock', text: lock, values: [name] });
      return {
        async release() {
          await client.query({ name: 'unlock', text: unlock, values: [name] });
          client.release();
        },
      };
    };
  },

  async mysql2(url, { poolSize }) {
    const { createPool } = await import('mysql2/promise');
    const pool = createPool({ uri: url, connectionLimit: poolSize });
    return async (name) => {
      const connection = await pool.getConnection();
      await connection.execute('SELECT GET_LOCK(?, 3600)', [name]);
      return {
        async release() {
          await connection.execute('SELECT RELEASE_LOCK(?)', [name]);
          connection.release();
        },
      };
    };
  },
} satisfies Record<string, (url: string, tuning: Tuning) => Promise<Acquire>>;

export type Library = keyof typeof LIBRARIES;

async function openHoldfast(url: string, { leaseMs, engine, linger }: Tuning) {
  const { connect } = await import('../../dist/esm/index.js');
  const target = new URL(url);
  if (engine) target.searchParams.set('engine', engine);
  return connect(target.href, { lease: leaseMs, linger });
}

async function openRedis(url: string) {
  const { Redis } = await import('ioredis');
  return new Redis(url);
}

async function openVerrouStore(url: string, poolSize: number | undefined) {
  if (url.startsWith('redis:')) {
    const { redisStore } = await import('@verrou/core/drivers/redis');
    return redisStore({ connection: await openRedis(url) });
  }
  const { knexStore } = await import('@verrou/core/drivers/knex');
  const { default: knex } = await import('knex');
  const client = url.startsWith('mysql:') ? 'mysql2' : 'pg';
  return knexStore({ connection: knex({ client, connection: url, pool: { max: poolSize } }) });
}
