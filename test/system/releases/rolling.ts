// A rolling deploy: release 1 and today's code use one server, and each takes the leading part in turn.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { describe, test } from 'node:test';
import type { Capability, Locks, Options } from '../../../src/index.ts';
import * as today from '../../../src/index.ts';
import {
  aborted,
  comesFree,
  isBusy,
  isFree,
  PATIENCE_MS,
  pending,
  times,
  until,
} from '../../../src/testing/rig/expect.ts';
import { keepAlive } from '../../../src/util/keep-alive.ts';
import { loadRelease1 } from '../../support/release.ts';

interface Deployment {
  name: string;
  url: string;
  /** The capabilities that release 1 did not have here. */
  lacks?: Capability[];
  /** The server announces a release, so waiters get a poll and a lease too long to help them. */
  pushes?: boolean;
}

interface Pair {
  first: Locks;
  second: Locks;
  /** Starts an acquisition on `second`, and returns once it is waiting. */
  queue<T>(start: () => Promise<T>): Promise<{ result: Promise<T> }>;
}

type Case = [title: string, needs: Capability[], body: (pair: Pair) => Promise<void>];

const release1 = await loadRelease1();
const timeout = PATIENCE_MS;

const CASES: Case[] = [
  [
    'a mutex excludes, whatever its name',
    [],
    async ({ first, second }) => {
      for (const name of ['job', `Ünï/{cödé}: '%_\\ ${'long'.repeat(100)}`]) {
        await first.mutex(name).run(() => isBusy(second.mutex(name)));
        await comesFree(second.mutex(name));
      }
    },
  ],
  [
    'a release hands the lock to the waiter',
    [],
    async ({ first, second, queue }) => {
      const held = await first.mutex('job').acquire();
      const waiter = await queue(() => second.mutex('job').acquire({ timeout }));
      assert.equal(await held.release(), true);
      await waiter.result;
      await isBusy(first.mutex('job'));
    },
  ],
  [
    'contended updates are not lost',
    [],
    async ({ first, second }) => {
      let count = 0;
      const increment = async () => {
        const before = count;
        await new Promise((resolve) => setTimeout(resolve, 2));
        count = before + 1;
      };
      await times(2, async (side) => {
        const lock = [first, second][side].mutex('count');
        for (let round = 0; round < 5; round++) await lock.run(increment, { timeout: 3 * timeout });
      });
      assert.equal(count, 10);
    },
  ],
  [
    'a semaphore counts the permits of both',
    ['semaphore'],
    async ({ first, second, queue }) => {
      const [mine, theirs] = [first, second].map((locks) => locks.semaphore('slots', { limit: 3 }));
      const two = await mine.acquire({ permits: 2 });
      await isBusy(theirs, { permits: 2 });
      await theirs.acquire({ timeout });
      await isBusy(mine);
      const waiter = await queue(() => theirs.acquire({ permits: 2, timeout }));
      await two.release();
      await waiter.result;
      await isBusy(mine);
    },
  ],
  [
    'readers share, and exclude a writer',
    ['shared'],
    async ({ first, second, queue }) => {
      const [mine, theirs] = [first.readWrite('doc'), second.readWrite('doc')];
      const reader = await mine.read.acquire();
      await isFree(theirs.read);
      const writer = await queue(() => theirs.write.acquire({ timeout }));
      await reader.release();
      await writer.result;
      await isBusy(mine.read);
    },
  ],
  [
    'an upgradeable reader excludes another, and converts',
    ['update'],
    async ({ first, second }) => {
      const held = await first.readWrite('doc').upgradeable.acquire();
      await isFree(second.readWrite('doc').read);
      await isBusy(second.readWrite('doc').upgradeable);
      await held.convert('exclusive', { timeout });
      await isBusy(second.readWrite('doc').read);
    },
  ],
  [
    'fencing tokens rise from one release to the other',
    ['fence'],
    async ({ first, second }) => {
      let last = 0;
      for (const locks of [first, second, first, first, second, second, first]) {
        const token = await locks.mutex('job').run((held) => held.fence(), { timeout });
        assert.ok(token > last, `token ${token} came after ${last}`);
        last = token;
      }
    },
  ],
  [
    'a guarded value and its version are shared',
    ['store'],
    async ({ first, second }) => {
      const [mine, theirs] = [first.guarded<number>('value'), second.guarded<number>('value')];
      const written = await mine.update(() => 1);
      assert.deepEqual(await theirs.read(), written);
      await theirs.update((old) => old + 1, { ifVersion: written.version, timeout });
      await assert.rejects(
        mine.update(() => 0, { ifVersion: written.version, timeout }),
        { code: 'STALE' },
      );
      assert.equal((await mine.read()).value, 2);
      await mine.delete({ timeout });
      assert.equal((await theirs.read()).version, 'none');
    },
  ],
  [
    'a cooldown is heeded',
    ['store'],
    async ({ first, second }) => {
      await isFree(first.mutex('digest'), { cooldown: '1h' });
      await comesFree(second.mutex('digest'));
      assert.deepEqual(await second.mutex('digest').tryRun(() => {}, { cooldown: '1h' }), { ran: false });
    },
  ],
  [
    'a rate limiter counts the permits of both',
    ['store'],
    async ({ first, second }) => {
      const [mine, theirs] = [first, second].map((locks) =>
        locks.rateLimiter('api', { limit: 3, per: '1h' }),
      );
      await mine.take({ permits: 2 });
      await assert.rejects(theirs.take({ permits: 2, timeout: 0 }), { code: 'TIMEOUT' });
      await theirs.take({ timeout });
      await assert.rejects(mine.take({ timeout: 0 }), { code: 'TIMEOUT' });
    },
  ],
  [
    'a detached id can be renewed, resumed and released',
    ['detach'],
    async ({ first, second }) => {
      const id = (await first.mutex('deploy').acquire()).detach();
      await second.detached('deploy', id).renew('1m');
      const next = (await second.detached('deploy', id).resume()).detach();
      await assert.rejects(first.detached('deploy', id).renew(), { code: 'LOST' });
      await isBusy(first.mutex('deploy'));
      assert.equal(await first.detached('deploy', next).release(), true);
      await isFree(second.mutex('deploy'));
    },
  ],
  [
    'a hold can be inspected and forced out',
    ['inspect', 'force-release'],
    async ({ first, second }) => {
      const held = await first.mutex('stuck').acquire();
      const { holders } = await second.inspect('stuck');
      assert.deepEqual(
        holders.map(({ mode }) => mode),
        ['exclusive'],
      );
      assert.equal(await second.forceRelease('stuck', { killSession: true }), 1);
      await comesFree(second.mutex('stuck'));
      await held.renew().catch(() => {});
      await assert.rejects(aborted(held.signal), { code: 'LOST' });
    },
  ],
];

/** `first` is today's code, and `second` is release 1. */
async function meetNewRecords({ first, second }: Pair): Promise<void> {
  const hourly = { cooldown: '1h', timeout };
  const once = first.once('job', { keep: '1h' });
  await once.run(() => isBusy(second.mutex('job')).then(() => 'result'));
  assert.equal((await second.guarded('job').read()).value, undefined);
  assert.equal((await second.mutex('job').tryRun(() => {}, hourly)).ran, true);
  await first.cooldown('job').reset();
  assert.equal((await second.mutex('job').tryRun(() => {}, hourly)).ran, true);
  assert.equal((await once.peek()).value, 'result');

  const [mine, theirs] = [first, second].map((locks) => locks.rateLimiter('api', { limit: 3, per: '1m' }));
  await mine.pause('1h');
  await assert.rejects(theirs.take({ timeout: 0 }), ({ retryAfter }) => retryAfter > 3_000_000);
  await mine.reset();
  await theirs.take({ timeout: 0 });
  assert.equal((await mine.peek()).remaining, 2);
}

/** Registers every case that release 1 could run at `url`, both ways round. */
async function meetNewHolds({ first, second }: Pair): Promise<void> {
  await second.semaphore('slots', { limit: 1 }).acquire();
  await first.semaphore('slots', { limit: 2, resize: true }).acquire();
  for (const limit of [1, 2]) {
    const outcome = await second
      .semaphore('slots', { limit })
      .tryAcquire()
      .catch(({ code }) => code);
    assert.ok(outcome === null || outcome === 'INVALID', `a limit of ${limit} ended in ${outcome}`);
  }
  await first.mutex('lingering', { linger: '1m' }).run(() => {});
  await isBusy(second.mutex('lingering'));
  const held = await first.mutex('annotated').acquire();
  await held.setNote('halfway').catch(({ code }) => assert.equal(code, 'UNSUPPORTED'));
  await isBusy(second.mutex('annotated'));
  assert.equal((await second.inspect('annotated')).holders.length, 1);
}

export function rollingDeploy({ name, url, lacks = [], pushes = false }: Deployment): void {
  const orders = [
    ['release 1 first', release1, today],
    ["today's code first", today, release1],
  ];
  describe(`a rolling deploy on ${name}`, { concurrency: 4 }, () => {
    for (const [order, one, other] of orders) {
      const run = async (body: Case[2], namespace: string | undefined) => {
        let waits = 0;
        const options: Options = { namespace, ...(pushes && { poll: '1h', lease: '1h' }) };
        await using first = await one.connect(url, options);
        const onEvent = ({ type }) => type === 'waiting' && waits++;
        await using second = await other.connect(url, { ...options, onEvent });
        const queue: Pair['queue'] = async (start) => {
          const before = waits;
          const call = pending(start());
          await until('it waits', () => call.settled || waits > before);
          assert.ok(!call.settled, 'the acquisition should be waiting');
          return call;
        };
        await keepAlive.during(body({ first, second, queue }));
      };
      for (const [title, needs, body] of CASES) {
        if (needs.some((need) => lacks.includes(need))) continue;
        test(`${order}: ${title}`, { timeout: 90_000 }, () => run(body, randomUUID()));
      }
      if (one === today && !lacks.includes('store')) {
        test("release 1 meets the records of today's recipes", () => run(meetNewRecords, randomUUID()));
      }
      if (one === today && !lacks.includes('semaphore')) {
        test('release 1 is excluded by resized, lingering and annotated holds', () =>
          run(meetNewHolds, randomUUID()));
      }
      test(`${order}: a mutex excludes without a namespace`, () => {
        const lock = randomUUID();
        return run(({ first, second }) => first.mutex(lock).run(() => isBusy(second.mutex(lock))), undefined);
      });
    }
  });
}

/** Both engines of a SQL server. `lacks` describes its session locks. */
export function rollingDeployOnSql({ name, url, lacks = [], pushes }: Deployment): void {
  rollingDeploy({ name, url, lacks: ['detach', ...lacks] });
  rollingDeploy({
    name: `${name} with leases`,
    url: `${url}${url.includes('?') ? '&' : '?'}engine=lease`,
    pushes,
  });
}
