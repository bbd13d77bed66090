import assert from 'node:assert/strict';
import type { Held } from '../../core/types.ts';
import { aborted, comesFree, isBusy, isFree, pending, rejectsWith, until } from '../rig/expect.ts';
import { has, shows, type Topic } from '../rig/topic.ts';

/** A leader's work that lasts until it is told to stop, and the terms that it has been given. */
function candidate(): { terms: Held[]; work(term: Held): Promise<never> } {
  const terms: Held[] = [];
  return {
    terms,
    work(term) {
      terms.push(term);
      return aborted(term.signal);
    },
  };
}

/** One process leads at a time, and another takes over when it stops. */
export const election: Topic = (it, subject) => {
  it('one leads, and hands over as soon as it is aborted', ['basic'], async ({ a, b, queue }) => {
    const { terms, work } = candidate();
    const stop = new AbortController();
    const first = pending(a.election('x').lead(work, { signal: stop.signal }));
    await until('the first leads', () => terms.length === 1);
    await isBusy(b.mutex('x'));
    const second = await queue(() => b.election('x').lead(() => assert.equal(terms[0]?.isHeld(), false)));
    stop.abort();
    await first.result;
    await until('the second has led', () => second.settled);
    await second.result;
    await isFree(a.mutex('x'));
  });

  it("lead rejects with the work's error, and steps down", [], async ({ a, b }) => {
    await rejectsWith(
      'failed',
      a.election('x').lead(() => Promise.reject('failed')),
    );
    await isFree(b.mutex('x'));
  });

  it(
    'after a loss there is a new term, with its own signal and token',
    ['timed'],
    async ({ a, b, lease }) => {
      const terms: Held[] = [];
      const tokens: number[] = [];
      const stop = new AbortController();
      const work = async (term: Held): Promise<void> => {
        tokens.push(has(subject, 'fence') ? await term.fence() : tokens.length);
        if (terms.push(term) === 2) stop.abort();
        await aborted(term.signal);
      };
      await a.election('x').lead(work, { maxHold: lease, signal: stop.signal });
      assert.deepEqual(
        terms.map(({ signal }) => signal.reason.name),
        ['LockError', 'AbortError'],
      );
      assert.ok(Number(tokens[0]) < Number(tokens[1]));
      await comesFree(b.mutex('x'));
    },
  );

  it('lead resolves if the term is lost while its leader is stopping', [], async ({ a }) => {
    const stop = new AbortController();
    const work = async (term: Held): Promise<void> => {
      stop.abort();
      await until('the term is over', () => !term.isHeld());
      await term.renew();
    };
    await a.election('x').lead(work, { maxHold: 100, signal: stop.signal });
  });

  it(
    'a leader that is cut off stops before the next starts, and returns',
    ['relay', 'expiry'],
    async (trial) => {
      const { b, lease, relayed } = trial;
      const { far, relay } = await relayed({ lease: 2 * lease, margin: lease / 2 });
      const { terms, work } = candidate();
      pending(far.election('x').lead(work));
      await until('it leads', () => terms.length > 0);
      relay.silence();
      await b.election('x').lead(() => assert.ok(terms.every(({ signal }) => signal.aborted)));
      relay.restore();
      await until('it leads again', () => terms.at(-1)?.isHeld());
    },
  );

  it('leader and observe follow the terms', ['inspect'], async ({ a, open }) => {
    const watcher = (await open({ poll: 50 })).election('x');
    const stop = new AbortController();
    const changes = watcher.observe({ signal: stop.signal })[Symbol.asyncIterator]();
    assert.deepEqual([await watcher.leader(), (await changes.next()).value], [null, null]);
    const expectLeader = async (): Promise<void> => {
      for (const leader of [await watcher.leader(), (await changes.next()).value]) {
        assert.equal(leader?.mode, 'exclusive');
        if (shows(subject, 'note')) assert.equal(leader.note, '10.0.0.7:80');
      }
    };
    await a.election('x').lead(expectLeader, { note: '10.0.0.7:80' });
    assert.equal((await changes.next()).value, null);
    const last = changes.next();
    stop.abort();
    assert.equal((await last).done, true);
  });
};
