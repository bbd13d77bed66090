// Servers: postgres, redis, etcd

import assert from 'node:assert/strict';
import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { describe, type TestContext, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { backendByUrl } from '../../../src/connect.ts';
import { toResource } from '../../../src/core/names.ts';
import { readSettings } from '../../../src/core/options.ts';
import { Runtime } from '../../../src/core/runtime.ts';
import { collect, until } from '../../../src/testing/rig/expect.ts';
import { loadRelease1 } from '../../support/release.ts';
import { startEtcd } from '../../support/servers/etcd.ts';
import { startPostgres } from '../../support/servers/postgres.ts';
import { tempFolder } from '../../support/servers/process.ts';
import { startRedis } from '../../support/servers/redis.ts';

const [postgres, redis, etcd] = await Promise.all([startPostgres(), startRedis(), startEtcd()]);
const release1 = await loadRelease1();
const URLS = {
  session: postgres.url,
  lease: redis.url,
  queue: etcd.url,
  file: `file://${tempFolder('locks')}`,
};

async function ask(worker: ChildProcess, message: object): Promise<string> {
  worker.send(message);
  return (await once(worker, 'message'))[0];
}

async function startWorker(t: TestContext, url: string): Promise<ChildProcess> {
  const worker = fork(new URL('worker.js', import.meta.url), [url], { execArgv: [] });
  t.after(() => worker.kill('SIGKILL'));
  await once(worker, 'message');
  return worker;
}

/** Each worker takes a lock, and will ask for the next one's. The last will ask for `lastWants`. */
function takeInChain(workers: ChildProcess[], lastWants?: string) {
  const wants = (n: number) => (n + 1 < workers.length ? `l${n + 1}` : lastWants);
  return Promise.all(workers.map((worker, n) => ask(worker, { holds: `l${n}`, wants: wants(n) })));
}

describe('deadlocks across processes', { concurrency: true }, () => {
  for (const [engine, url] of Object.entries(URLS)) {
    test(`${engine} engine: one of each cycle fails, and none of a chain`, async (t) => {
      const workers = await Promise.all(Array.from({ length: 5 }, () => startWorker(t, url)));
      for (const size of [2, 3, 4, 5]) {
        const cycle = workers.slice(0, size);
        await takeInChain(cycle, 'l0');
        const startedAt = performance.now();
        const [victim, ...others] = (await Promise.all(cycle.map((worker) => ask(worker, {})))).sort();
        t.diagnostic(`a cycle of ${size} ended after ${Math.round(performance.now() - startedAt)} ms`);
        assert.deepEqual(others, Array(size - 1).fill('ran'));
        assert.match(victim, /^DEADLOCK/);
        assert.equal(new Set(victim.match(/"l\d"/g)).size, size, victim);
      }

      const runtime = new Runtime(await backendByUrl(url), readSettings({}));
      const old = await release1.connect(url);
      t.after(() => Promise.all([runtime.close(0, 0), old.close()]));
      const readRecord = async () =>
        (await runtime.store.read(toResource('deadlocks', '', 'waits').key)).stored;
      await takeInChain(workers);
      const chain = workers.slice(0, -1).map((worker) => ask(worker, {}));
      await until(
        'all are listed',
        async () => JSON.parse((await readRecord())?.body ?? '{}').entries?.length === 4,
      );
      assert.equal((await collect(old.list())).length, 5, 'release 1 lists the locks, and not the record');
      await sleep(1500);
      assert.deepEqual(await Promise.all([...chain, ask(workers[4], {})]), Array(5).fill('ran'));
      await until('the record has gone', async () => !(await readRecord()));
    });
  }
});
