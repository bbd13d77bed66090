import assert from 'node:assert/strict';
import { AWKWARD_NAMES } from '../promises/names.ts';
import { aborted, aMoment, collect, comesFree, fails, isBusy, times, until } from '../rig/expect.ts';
import { force, has, shows, type Topic } from '../rig/topic.ts';

/** Seeing who holds what, and ending a hold from outside. */
export const inspection: Topic = (it, subject) => {
  it('inspect shows the holder for as long as it holds', ['inspect', 'basic'], async ({ b, open }) => {
    const [owner, note] = ['worker "7" é', "it's\n100% \\ 🔒"];
    const held = await (await open({ owner })).mutex('x').acquire({ note });
    const { name, holders } = await b.inspect('x');
    assert.deepEqual([name, holders.length, holders[0]?.mode], ['x', 1, 'exclusive']);
    if (shows(subject, 'owner')) assert.equal(holders[0]?.owner, owner);
    if (shows(subject, 'note')) assert.equal(holders[0]?.note, note);
    if (shows(subject, 'since')) assert.ok(Math.abs(Date.now() - Number(holders[0]?.since)) < 60_000);
    await held.release();
    assert.deepEqual((await b.inspect('x')).holders, []);
  });

  if (shows(subject, 'owner'))
    it('one call can have an owner of its own', ['leases'], async ({ a, b }) => {
      await a.mutex('x', { owner: 'lock' }).acquire({ owner: 'call' });
      assert.equal((await b.inspect('x')).holders[0]?.owner, 'call');
    });

  it(
    'inspect shows every reader, and no waiter among them',
    ['inspect', 'shared'],
    async ({ a, b, queue }) => {
      await a.readWrite('x').read.acquire();
      await b.readWrite('x').read.acquire();
      await queue(() => b.mutex('x').acquire());
      if (shows(subject, 'waiters'))
        await until('one waits', async () => (await a.inspect('x')).waiters === 1);
      assert.deepEqual(
        (await a.inspect('x')).holders.map(({ mode }) => mode),
        ['shared', 'shared'],
      );
    },
  );

  it(
    "inspect shows a semaphore's limit and permits",
    ['inspect', 'semaphore', 'leases'],
    async ({ a, b }) => {
      await a.semaphore('x', { limit: 5 }).acquire({ permits: 2 });
      const { limit, holders } = await b.inspect('x');
      assert.deepEqual([limit, holders.map(({ permits }) => permits)], [5, [2]]);
    },
  );

  it('setNote replaces the note, or is UNSUPPORTED', [], async ({ a, b }) => {
    const held = await a.mutex('x').acquire({ note: 'a first and longer note' });
    const note = `it's "50%"\n\\ 🔒`;
    try {
      await held.setNote(note);
      assert.equal((await b.inspect('x')).holders[0]?.note, note);
    } catch (error) {
      // A store of leases always can. Other servers may have nowhere to put it.
      if (subject.engine === 'lease' && has(subject, 'inspect')) throw error;
      await fails('UNSUPPORTED', Promise.reject(error));
    }
    await fails('INVALID', held.setNote('x'.repeat(1025)));
    await isBusy(b.mutex('x'));
    assert.equal(await held.release(), true);
  });

  it('wanted aborts once somebody waits, or is UNSUPPORTED', ['timed'], async ({ a, b, queue }) => {
    const held = await a.mutex('x').acquire();
    if (!has(subject, 'inspect')) return void (await fails('UNSUPPORTED', () => held.wanted));
    const { wanted } = held;
    await aMoment();
    assert.equal(wanted.aborted, false);
    // A caller in the holder's own process is always seen.
    await queue(() => (shows(subject, 'waiters') ? b : a).mutex('x').acquire());
    await assert.rejects(aborted(wanted), { name: 'AbortError' });
    assert.equal(held.signal.aborted, false);
  });

  it('list shows each lock in use once', ['inspect'], async ({ a, b, crowd }) => {
    const names = await times(crowd(30), (n) => `job:${n}`);
    await Promise.all(names.map((name) => a.mutex(name).acquire()));
    const listed = await collect(b.list());
    assert.equal(new Set(listed.map(({ key }) => key)).size, listed.length);
    // A server that knows only keys cannot tell our namespace from another.
    if (!shows(subject, 'name')) return assert.ok(listed.length >= names.length);
    assert.deepEqual(listed.map(({ name }) => name).sort(), names.sort());
    assert.ok(listed.every(({ holders }) => holders.length === 1));
  });

  if (shows(subject, 'name')) {
    it('list gives names back exactly, and takes a prefix literally', [], async ({ a, b }) => {
      const names = Object.values(AWKWARD_NAMES).flatMap((group) => group.slice(-8));
      for (const name of names) await a.mutex(name).acquire();
      for (const prefix of ['', 'a_', 'job', '*', '[a]', '%', "'"]) {
        const listed = await collect(b.list({ prefix }));
        assert.deepEqual(
          listed.map(({ name }) => name).sort(),
          names.filter((name) => name.startsWith(prefix)).sort(),
        );
      }
    });
  }

  it('forceRelease ends the hold, which hears of it', ['force-release', 'timed'], async (trial) => {
    const { a, b, lease, open, queue } = trial;
    const operator = await open();
    assert.equal(await operator.forceRelease('x', force(subject)), 0);
    const held = await a.mutex('x').acquire({ lease });
    const waiter = await queue(() => b.mutex('x').acquire());
    assert.equal(await operator.forceRelease('x', force(subject)), 1);
    const successor = await waiter.result;
    await fails('LOST', aborted(held.signal));
    assert.equal(await held.release(), false);
    await isBusy(operator.mutex('x'));
    assert.equal(await successor.release(), true);
  });

  it('forceRelease ends every reader', ['force-release', 'shared'], async ({ a, b, open }) => {
    const operator = await open();
    await a.readWrite('x').read.acquire();
    await b.readWrite('x').read.acquire();
    assert.equal(await operator.forceRelease('x', force(subject)), 2);
    await comesFree(operator.mutex('x'));
  });

  it('forceRelease ends no session unless told to', ['force-release', 'sessions'], async ({ a, b }) => {
    const held = await a.mutex('x').acquire();
    await assert.rejects(b.forceRelease('x'), { name: 'LockError', message: /killSession/ });
    assert.equal(await held.release(), true);
  });
};
