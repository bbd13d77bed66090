// The floor is what a pair costs with no library around it. The driver calls that holdfast makes for one acquire and
// one release are recorded and replayed, so the floor follows any change to them.
import { fstatSync, openSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { loadCalls } from '../../src/backends/file/flock.ts';
import type { Locks } from '../../src/index.ts';
import type { Acquire } from './libraries.ts';

/** Loads holdfast's copy of a driver. A peer may have installed another beside the benchmark. */
const load = createRequire(new URL('../../package.json', import.meta.url));

/** The methods through which a driver sends requests, and how to repeat a call of one. */
const DRIVERS = {
  'redis:'() {
    const { Redis } = load('ioredis');
    const repeat = (send, args, method) => (method === 'pipeline' ? send(...args).exec() : send(...args));
    return { prototype: Redis.prototype, methods: ['call', 'pipeline'], repeat };
  },

  'postgres:'() {
    const pg = load('pg');
    const repeat = (send, [query]) =>
      query.submit
        ? withCallback((callback) => send(Object.assign(query, { callback, handleDataRow() {} })))
        : send(query);
    return { prototype: pg.Client.prototype, methods: ['query'], repeat };
  },

  'mysql:'() {
    const mysql = load('mysql2');
    const repeat = (send, args) => withCallback((callback) => send(...args.slice(0, -1), callback));
    return { prototype: mysql.Connection.prototype, methods: ['query', 'execute'], repeat };
  },
};

/** The requests of several callers' pairs. */
export interface Replay {
  acquire(): Promise<unknown>;
  release(): Promise<unknown>;
}

export async function openFloor(url: string, locks: Locks): Promise<Acquire> {
  const { protocol } = new URL(url);
  if (protocol === 'file:') return openFileFloor(fileURLToPath(url));
  const { prototype, methods, repeat } = DRIVERS[protocol]();

  /** Runs `action`, and returns a function that sends its requests again. */
  async function record(action: () => Promise<unknown>, most: number): Promise<() => Promise<unknown>> {
    const requests = [];
    const originals = Object.fromEntries(methods.map((method) => [method, prototype[method]]));
    for (const method of methods) {
      prototype[method] = function (...args) {
        const send = originals[method].bind(this);
        requests.push(() => repeat(send, args, method));
        return send(...args);
      };
    }
    await action();
    Object.assign(prototype, originals);
    if (requests.length > most)
      throw new Error(`The floor expects ${most} requests, and saw ${requests.length}`);
    return requests.length === 1 ? requests[0] : () => Promise.all(requests.map((request) => request()));
  }

  /** Records the requests that acquire all the names at once, and those that release them. */
  async function prepare(names: string[]): Promise<Replay> {
    let holds = [];
    const acquireAll = async () => {
      holds = await Promise.all(names.map((name) => locks.mutex(name).acquire()));
    };
    const releaseAll = () => Promise.all(holds.map((held) => held.release()));
    // The first pairs also connect, prepare statements and sweep.
    for (let pair = 0; pair < 20; pair++) await acquireAll().then(releaseAll);
    const acquire = await record(acquireAll, names.length);
    const release = await record(releaseAll, names.length);
    for (const [send, holders] of [[acquire, 1] as const, [release, 0] as const]) {
      await send();
      for (const name of [names[0], names.at(-1)]) {
        if ((await locks.inspect(name)).holders.length !== holders) throw new Error('A replay had no effect');
      }
    }
    return { acquire, release };
  }

  return floorOf(prepare);
}

/** The system calls that holdfast makes on a lock file that it has kept open. */
async function openFileFloor(folder: string): Promise<Acquire> {
  const { flock, exists, sizeIfSame, writeAtStart } = await loadCalls();
  const label = 'x'.repeat(160);
  function open(name: string) {
    const [path, queue] = [join(folder, name), join(folder, `${name}.queue`)];
    const fd = openSync(path, 'w');
    const { ino, dev } = fstatSync(fd);
    return {
      lock() {
        flock(fd, 'exclusive', false);
        sizeIfSame(path, ino, dev);
        exists(queue);
        writeAtStart(fd, label);
      },
      unlock() {
        sizeIfSame(path, ino, dev);
        writeAtStart(fd, '-');
        flock(fd, 'unlock', false);
        exists(queue);
      },
    };
  }

  return floorOf(async (names) => {
    const files = names.map(open);
    return {
      async acquire() {
        for (const file of files) file.lock();
      },
      async release() {
        for (const file of files) file.unlock();
      },
    };
  });
}

/** A single caller's replay is prepared again whenever the name changes. */
function floorOf(prepare: (names: string[]) => Promise<Replay>): Acquire {
  let current: { name: string; replay: Replay } | undefined;
  async function acquire(name: string) {
    if (current?.name !== name) current = { name, replay: await prepare([name]) };
    await current.replay.acquire();
    return current.replay;
  }
  return Object.assign(acquire, { replay: prepare });
}

function withCallback(call: (callback: (error: unknown) => void) => void): Promise<void> {
  return new Promise((resolve, reject) => call((error) => (error ? reject(error) : resolve())));
}
