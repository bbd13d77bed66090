import assert from 'node:assert/strict';
import { hostname } from 'node:os';
import { test } from 'node:test';
import {
  aborted,
  collect,
  comesFree,
  fails,
  isBusy,
  isFree,
  sleep,
  staysPending,
  times,
  until,
} from '../../../src/testing/rig/expect.ts';
import { enqueue, keyOf, open, relayed, settled } from './helpers.ts';

/** A server as its administrator reaches it. */
export interface Tree {
  url: string;
  put(path: string, value: string): Promise<unknown>;
  remove(path: string): Promise<unknown>;
  dump(): Promise<Record<string, string>>;
}

/** Long enough that no keepalive is due during a test. */
const QUIET = { lease: '2m' };

/** An entry as the first release wrote it. */
const ENTRY =
  '{"v":1,"namespace":"tests","name":"vector","mode":"shared","owner":"o","process":"h:1","note":"n","at":1700000000000}';

/** What the conformance suite cannot ask of every back end, and both of the queue engine's must do. */
export function queueCases({ url, put, remove, dump }: Tree): void {
  const entriesOf = async (key: string) =>
    Object.entries(await dump()).filter(([path]) => path.startsWith(`/holdfast/queues/${key}/`));

  test('idle waiters send nothing, and a release wakes only the next', async (t) => {
    const a = await open(t, url);
    const held = await a.mutex('herd').acquire();
    const crowd = await times(4, () => relayed(t, url, QUIET));
    const relays = crowd.map(({ relay }) => relay);
    const waiters = [];
    for (const { far } of crowd) waiters.push(await enqueue(a, 'herd', () => far.mutex('herd').acquire()));
    const before = await settled(relays);
    const heard = relays.map(({ traffic }) => traffic.replies);
    await sleep(1500);
    assert.deepEqual(await settled(relays), before);

    await held.release();
    await waiters[0].result;
    assert.deepEqual((await settled(relays)).slice(1), before.slice(1));
    assert.deepEqual(relays.map(({ traffic }) => traffic.replies).slice(1), heard.slice(1));
  });

  test("a writer's release wakes its readers, and not the writer behind them", async (t) => {
    const a = await open(t, url);
    const held = await a.mutex('readers').acquire();
    const readers = [];
    for (const locks of await times(2, () => open(t, url))) {
      readers.push(await enqueue(a, 'readers', () => locks.readWrite('readers').read.acquire()));
    }
    const { far, relay } = await relayed(t, url, QUIET);
    await enqueue(a, 'readers', () => far.mutex('readers').acquire());
    const before = await settled([relay]);
    await held.release();
    await Promise.all(readers.map(({ result }) => result));
    assert.deepEqual(await settled([relay]), before);
  });

  test('a waiter that gives up lets nobody past the holder', async (t) => {
    const [a, b, c] = await times(3, () => open(t, url));
    const held = await a.mutex('gap').acquire();
    const stop = new AbortController();
    await enqueue(a, 'gap', () => b.mutex('gap').acquire({ signal: stop.signal }));
    const last = await enqueue(a, 'gap', () => c.mutex('gap').acquire());
    stop.abort();
    await until('one waits', async () => (await a.inspect('gap')).waiters === 1);
    await staysPending(last);
    await held.release();
    await last.result;
  });

  test('a reader that comes free under an upgrade steps aside', async (t) => {
    const [a, b, c] = await times(3, () => open(t, url));
    const held = await a.readWrite('aside').upgradeable.acquire();
    const stop = new AbortController();
    await enqueue(a, 'aside', () => b.mutex('aside').acquire({ signal: stop.signal }));
    const reader = await enqueue(a, 'aside', () => c.readWrite('aside').read.acquire());
    await held.convert('exclusive');
    stop.abort();
    const modes = async () => (await a.inspect('aside')).holders.map(({ mode }) => mode);
    await until('the writer has left', async () => (await a.inspect('aside')).waiters === 1);
    await until('the reader is behind', async () => `${await modes()}` === 'exclusive');
    await staysPending(reader);
    await held.release();
    await reader.result;
  });

  test('upgraders, readers and impatient writers never overlap', async (t) => {
    const clients = await times(6, () => open(t, url));
    const inside = { readers: 0, writers: 0 };
    const visit = async (role: keyof typeof inside) => {
      inside[role]++;
      assert.ok(inside.writers === 0 || inside.writers + inside.readers === 1, JSON.stringify(inside));
      await sleep(2);
      inside[role]--;
    };
    await times(6, async (n) => {
      const { read, upgradeable, write } = clients[n].readWrite('mix');
      for (let round = 0; round < 12; round++) {
        if (n % 3 === 0) await read.run(() => visit('readers'));
        else if (n % 3 === 1)
          await upgradeable.run((held) => held.convert('exclusive').then(() => visit('writers')));
        else
          await write
            .tryRun(() => visit('writers'), { timeout: 5 + round })
            .catch((error) => assert.ok(error.transient, error));
      }
    });
    await comesFree(clients[0].mutex('mix'));
  });

  test('a waiter whose entry was deleted is not granted out of turn', async (t) => {
    const [a, b, c] = await times(3, (n) => open(t, url, { owner: `owner-${n}` }));
    const held = await a.mutex('evicted').acquire();
    const evicted = await enqueue(a, 'evicted', () => b.mutex('evicted').acquire());
    const next = await enqueue(a, 'evicted', () => c.mutex('evicted').acquire());
    for (const [path, value] of await entriesOf(keyOf('evicted')))
      if (value.includes('owner-1')) await remove(path);
    await held.release();
    const successor = await next.result;
    await staysPending(evicted);
    await successor.release();
    await evicted.result;
  });

  test('a holder hears that its entry was deleted, and its other locks stand', async (t) => {
    const a = await open(t, url, QUIET);
    const [held, other] = await times(2, (n) => a.mutex(`deleted-${n}`).acquire());
    for (const [path] of await entriesOf(keyOf('deleted-0'))) await remove(path);
    await fails('LOST', aborted(held.signal));
    assert.equal(await other.release(), true);
  });

  test('callers that disagree on a limit are refused while the semaphore is in use', async (t) => {
    const [a, b] = await times(2, () => open(t, url));
    const larger = b.semaphore('limits', { limit: 4 });
    const { message } = await a
      .semaphore('limits', { limit: 3 })
      .run(() => fails('INVALID', larger.acquire()));
    assert.match(message, /limit of 3, not 4/);
    await isFree(larger);
  });

  test('a hold cannot change the length of its session', async (t) => {
    const held = await (await open(t, url)).mutex('resize').acquire({ lease: '20s' });
    await held.renew('20s');
    assert.match((await fails('UNSUPPORTED', held.renew('1m'))).message, /when acquiring/);
    assert.equal(await held.release(), true);
  });

  test('many holds share a few connections, and are listed across pages', async (t) => {
    const { far, relay } = await relayed(t, `${url}/many`);
    const holds = await times(150, (n) => times(3, () => far.readWrite(`many-${n}`).read.acquire()));
    const listed = await collect(far.list());
    assert.deepEqual([listed.length, listed.every(({ holders }) => holders.length === 3)], [150, true]);
    assert.ok(relay.traffic.open < 40, `${relay.traffic.open} connections are open`);
    await far.forceRelease('many-149');
    await fails('LOST', aborted(holds[149][2].signal));
  });

  test('a record is removed once it has been idle for its time', async (t) => {
    const locks = await open(t, url);
    const kept = async (prefix: string) =>
      Object.keys(await dump()).some((path) => path.startsWith(`/holdfast/records/${prefix}`));
    await locks.guarded('lasting').update(() => 1);
    await locks.mutex('idle').tryRun(() => {}, { cooldown: '3s' });
    assert.ok(await kept('once.idle.'));
    await until('it has gone', async () => {
      await locks.mutex('busy').tryRun(() => {}, { cooldown: 1 });
      return !(await kept('once.idle.'));
    });
    assert.ok(await kept('value.lasting.'));
  });

  test('an entry is written in format 1', async (t) => {
    const locks = await open(t, url, { owner: 'o' });
    await locks.semaphore('Format 1', { limit: 3 }).acquire({ permits: 2, note: 'n' });
    const [[path, value]] = await entriesOf(keyOf('Format 1', 'sem'));
    assert.match(path, /^\/holdfast\/queues\/sem\.format_1\.189957c642805b28b25c4f5a4858ed06\/[\da-f]{16}$/);
    assert.equal(
      value.replace(/"at":\d{13}/, '"at":0'),
      '{"v":1,"namespace":"tests","name":"Format 1","mode":"shared","limit":3,"permits":2,' +
        `"owner":"o","process":"${hostname()}:${process.pid}","note":"n","at":0}`,
    );
  });

  test('an entry in format 1 is honoured, whatever fields it has gained', async (t) => {
    const locks = await open(t, url);
    await put(
      '/holdfast/queues/lock.vector.3a4b0e81527256a43ca999796f962897/0123456789abcdef',
      ENTRY.replace('}', ',"later":true}'),
    );
    const since = new Date(1_700_000_000_000);
    assert.deepEqual((await locks.inspect('vector')).holders, [
      { mode: 'shared', owner: 'o', since, process: 'h:1', note: 'n' },
    ]);
    await isFree(locks.readWrite('vector').read);
    await isBusy(locks.mutex('vector'));
  });

  for (const [kind, value, remedy] of [
    ['corrupt', '{"v":1,"mo', /corrupt/],
    ['empty', '', /corrupt/],
    ['foreign', '{"v":1,"mode":"mine"}\n', /not holdfast's/],
    ['newer', '{"v":2}\n', /upgrade holdfast/],
  ] as const) {
    test(`what is ${kind} is refused and left as it is, and hides no other lock`, async (t) => {
      const locks = await open(t, url);
      const [entry, record] = [
        `/holdfast/queues/${keyOf(kind)}/theirs`,
        `/holdfast/records/${keyOf(`${kind}!`, 'value')}`,
      ];
      await put(entry, value);
      await put(record, value);
      assert.match((await fails('INVALID', locks.mutex(kind).acquire())).message, remedy);
      assert.match(
        (
          await fails(
            'INVALID',
            locks.guarded(`${kind}!`).update(() => 1),
          )
        ).message,
        remedy,
      );
      await fails('INVALID', locks.forceRelease(kind));
      assert.deepEqual([await entriesOf(keyOf(kind)), (await dump())[record]], [[[entry, value]], value]);
      await locks.mutex(`${kind}-neighbour`).acquire();
      assert.equal((await collect(locks.list({ prefix: kind }))).length, 1);
    });
  }
}
