import assert from 'node:assert/strict';
import { getEventListeners } from 'node:events';
import { toResource } from '../../core/names.ts';
import type { Locks } from '../../locks.ts';
import { aMoment, canTake, collect, fails, sleep, times, until } from '../rig/expect.ts';
import { has, type Need, type Topic } from '../rig/topic.ts';

/** A released name leaves no key, row, file, node, timer or listener behind. */
export const tidiness: Topic = (it, subject) => {
  /** Puts a name through a hold, a refused try, a wait that fails and one that succeeds. */
  async function use(name: string, a: Locks, b: Locks, signal?: AbortSignal): Promise<void> {
    const held = await a.mutex(name).acquire({ signal });
    if (has(subject, 'fence')) await held.fence();
    await canTake(b.mutex(name), { signal });
    await fails('TIMEOUT', b.mutex(name).acquire({ timeout: 20, signal }));
    await Promise.all([b.mutex(name).run(() => {}, { signal }), held.release()]);
    if (has(subject, 'semaphore')) await a.semaphore(name, { limit: 2 }).run(() => {}, { signal });
  }

  const { remains } = subject;
  if (remains) {
    it('nothing stays in the store', [], async ({ a, b, namespace }) => {
      const names = ['litter-1', 'litter-2', 'litter-3'];
      const digests = names.flatMap((name) =>
        (['lock', 'sem'] as const).map((space) => toResource(name, namespace, space).digest),
      );
      const litter = async () =>
        (await remains()).filter((key) => digests.some((part) => key.includes(part)));
      if (has(subject, 'leases')) {
        await a
          .mutex('litter-1')
          .run(async () => assert.ok((await litter()).length, 'remains() misses a lock'));
      }
      await Promise.all(names.map((name) => use(name, a, b)));
      await until('the store is empty', async () => (await litter()).length === 0);
    });

    it('a writer clears away what a killed reader left', ['sessions', 'shared', 'process'], async (trial) => {
      const { digest } = toResource('x', trial.namespace, 'lock');
      const peer = await trial.spawn({});
      await peer.call('acquire', 'x', { mode: 'shared' });
      peer.signal('SIGKILL');
      await peer.exited;
      await trial.a.mutex('x').run(() => {});
      await until('it has gone', async () => !(await remains()).some((key) => key.includes(digest)));
    });

    const canDetach = has(subject, 'detach');
    const needs: Need[] = ['leases', 'tidy', 'timed', canDetach ? 'detach' : 'relay'];
    it('the record of a holder that never came back goes too', needs, async (trial) => {
      const { a, b, lease, namespace, relayed } = trial;
      const { digest } = toResource('dead', namespace, 'lock');
      const isStored = async () => (await remains()).some((key) => key.includes(digest));
      const { far, relay } = canDetach ? { far: a } : await relayed();
      const held = await far.mutex('dead').acquire({ lease });
      assert.ok(await isStored(), 'remains() misses a lock');
      if (relay) relay.refuse();
      else held.detach();
      await until('it has gone', async () => {
        // Nobody asks for that name again, but the store is still in use.
        await canTake(b.mutex('living'), { lease });
        return !(await isStored());
      });
    });
  }

  it('nothing stays in the process', [], async ({ a, b, inside }) => {
    const { signal } = new AbortController();
    const timers = (): number => inside(a).timers.size + inside(b).timers.size;
    await times(4, async (caller) => {
      for (let round = 0; round < 8; round++) await use(`name-${caller}-${round}`, a, b, signal);
    });
    assert.equal(getEventListeners(signal, 'abort').length, 0);
    // Each connection may keep a timer or two. A timer for each of the 32 names would be over the limit.
    await until('few timers are left', () => timers() < 24);
    if (has(subject, 'leases') && has(subject, 'inspect')) {
      await until('no name is listed', async () => (await collect(a.list())).length === 0);
    }
  });

  it('nothing is renewed after its release', ['relay', 'leases'], async ({ lease, relayed }) => {
    const { far, relay } = await relayed({ lease });
    /** Watches the wire for one lease. No other case uses these names, since a sweep may ask for any case's record. */
    async function observe(): Promise<{ namesLock: boolean; requests: number }> {
      const before = relay.traffic.requests;
      let namesLock = false;
      void relay.delayRequest(/lock\.renewed\d/).then(() => {
        namesLock = true;
        relay.restore();
      });
      await sleep(lease);
      relay.restore();
      return { namesLock, requests: relay.traffic.requests - before };
    }

    const holdingOne = await far.mutex('renewed0').run(observe);
    assert.ok(holdingOne.requests > 0, 'the relay sees no renewal of a held lock');
    await times(10, (n) => far.mutex(`renewed${n}`).run(() => sleep((n * lease) / 20)));
    await aMoment();
    const released = await observe();
    // Where renewals do not name their lock, as with a session's keep-alives, they can only be counted.
    if (holdingOne.namesLock) assert.ok(!released.namesLock, 'a request named a released lock');
    else
      assert.ok(
        released.requests < holdingOne.requests + 5,
        `${released.requests} requests after the release`,
      );
  });

  it('no connection outlasts close()', ['relay'], async ({ a, relayed, queue }) => {
    const { far, relay } = await relayed();
    await a.mutex('x').acquire();
    await far.mutex('y').acquire();
    await queue(() => far.mutex('x').acquire());
    assert.ok(relay.traffic.open > 0);
    await far.close();
    // A client that came from the subject's module is the user's own, and must stay usable.
    if (!subject.module) await until('all are closed', () => relay.traffic.open === 0);
  });
};
