// Servers: etcd

import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { createLocks } from '../../../src/locks.ts';
import { Relay } from '../../../src/testing/relay.ts';
import {
  aborted,
  comesFree,
  fails,
  isFree,
  pending,
  staysPending,
  times,
  until,
} from '../../../src/testing/rig/expect.ts';
import { queueCases } from '../../support/queue/cases.ts';
import { enqueue, keyOf, open, relayed, settled } from '../../support/queue/helpers.ts';
import { startEtcd } from '../../support/servers/etcd.ts';
import { freePort } from '../../support/servers/ports.ts';
import { backend } from './client.ts';

const { url, port, call, dump } = await startEtcd();
const put = (path: string, value: string) => call('/v3/kv/put', { key: btoa(path), value: btoa(value) });
const remove = (path: string) => call('/v3/kv/deleterange', { key: btoa(path) });

/** The lease of a lock's newest entry. */
async function leaseOf(name: string): Promise<string> {
  const prefix = `/holdfast/queues/${keyOf(name)}`;
  const range = {
    key: btoa(`${prefix}/`),
    range_end: btoa(`${prefix}0`),
    sort_target: 'CREATE',
    sort_order: 'DESCEND',
  };
  return (await call('/v3/kv/range', range)).kvs[0].lease;
}

describe('etcd', { concurrency: 4 }, () => {
  queueCases({ url, put, remove, dump });

  test('a waiter whose lease was revoked is not granted', async (t) => {
    const [a, b, c] = await times(3, () => open(t, url));
    const held = await a.mutex('revoked').acquire();
    const waiter = await enqueue(a, 'revoked', () => b.mutex('revoked').acquire());
    const ID = await leaseOf('revoked');
    const next = await enqueue(a, 'revoked', () => c.mutex('revoked').acquire());
    await call('/v3/kv/lease/revoke', { ID });
    await held.release();
    const successor = await next.result;
    await staysPending(waiter);
    await successor.release();
    assert.equal(await (await waiter.result).release(), true);
  });

  test('a revoked lease ends its holds, and the next ones work', async (t) => {
    const a = await open(t, url);
    const held = await a.mutex('ended').acquire();
    await call('/v3/kv/lease/revoke', { ID: await leaseOf('ended') });
    await fails('LOST', aborted(held.signal));
    await isFree(a.mutex('ended'));
  });

  for (const when of ['before', 'after']) {
    test(`a waiter hears of a release ${when} it reconnects, although history was compacted`, async (t) => {
      const name = `compacted-${when}`;
      const a = await open(t, url);
      const { far, relay } = await relayed(t, url);
      const held = await a.mutex(name).acquire();
      const waiter = await enqueue(a, name, () => far.mutex(name).acquire());
      await settled([relay]);
      relay.refuse();
      if (when === 'before') await held.release();
      await put('/other', '1');
      await call('/v3/kv/compaction', {
        revision: (await put('/other', '2')).header.revision,
        physical: true,
      });
      relay.restore();
      if (when === 'after') await staysPending(waiter);
      await held.release();
      assert.equal(await (await waiter.result).release(), true);
    });
  }

  test('a request to join that is overtaken by its withdrawal adds nothing', async (t) => {
    const { far, relay } = await relayed(t, url);
    const stop = new AbortController();
    const caught = relay.delayRequest('/v3/kv/txn');
    const attempt = pending(far.mutex('overtaken').acquire({ signal: stop.signal }));
    await caught;
    stop.abort();
    await assert.rejects(attempt.result);
    await until('it is withdrawn', async () =>
      Object.keys(await dump()).some((key) => key.includes('/barriers/')),
    );
    await settled([relay]);
    const { replies } = relay.traffic;
    relay.restore();
    await until('it is answered', () => relay.traffic.replies > replies);
    assert.deepEqual((await far.inspect('overtaken')).holders, []);
    await isFree(far.mutex('overtaken'));
  });

  test("a release that the user's client repeats is no loss", async (t) => {
    const relay = await Relay.start(url);
    const own = backend(relay.url);
    const locks = createLocks(own.backend, { namespace: 'tests' });
    t.after(() =>
      locks
        .close()
        .then(own.close)
        .then(() => relay.close()),
    );
    const held = await locks.mutex('repeated').acquire();
    await settled([relay]);
    const dropped = relay.dropReply(keyOf('repeated'));
    assert.equal(await held.release(), true);
    await dropped;
    await comesFree(locks.mutex('repeated'));
    await locks.close();
    await own.client.put('still').value('open');
  });

  test('a host that is down is passed over', async (t) => {
    await isFree((await open(t, `etcd://127.0.0.1:${await freePort()},127.0.0.1:${port}`)).mutex('second'));
  });

  test('a record is in format 1', async (t) => {
    const locks = await open(t, url);
    const path = `/holdfast/records/${keyOf('recorded', 'value')}`;
    await put(path, '{"v":1,"at":1700000000000}\n{"v":1,"id":"a","value":41}');
    await locks.guarded<number>('recorded').update((value = 0) => value + 1);
    assert.match((await dump())[path], /^\{"v":1,"at":\d{13}\}\n\{"v":1,.*"value":42\b/);
  });
});
