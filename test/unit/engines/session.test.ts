import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setImmediate as settle } from 'node:timers/promises';
import { permanentError, transientError } from '../../../src/core/errors.ts';
import { MODES } from '../../../src/core/modes.ts';
import { nextSliceMs } from '../../../src/engines/session/blocking.ts';
import { parseLabel } from '../../../src/engines/session/labels.ts';
import { fails, rejectsWith } from '../../../src/testing/rig/expect.ts';
import { delayReplies, range, ScriptedSession, setUp } from './scripted-session.ts';

// What a real server cannot be made to do on cue, or only slowly. The conformance suite covers the rest.

test('the tries of one tick travel together on one connection, and so do the unlocks', async (t) => {
  const { locks, sessions } = setUp(t);
  const holds = await Promise.all(Array.from({ length: 600 }, (_, n) => locks.mutex(`${n}`).acquire()));
  await Promise.all(holds.map((held) => held.release()));
  assert.deepEqual(
    sessions.map(({ batches }) => batches),
    // On an idle connection, the first few go ahead so that the server has work while the rest gather.
    [[512, 88, 32, 512, 56]],
  );
});

test('a burst after a run of lone commands costs one more batch, and only once', async (t) => {
  const { locks, sessions } = setUp(t);
  for (const _ of range(10)) await locks.mutex('alone').run(() => {});
  const holds = await Promise.all(range(10).map((n) => locks.mutex(`${n}`).acquire()));
  await Promise.all(holds.map((held) => held.release()));
  assert.deepEqual(sessions[0].batches.slice(20), [1, 9, 10]);
});

test('a batch that fails halfway is undone, and the other holds stand', async (t) => {
  const { locks, sessions } = setUp(t);
  const [kept, freed] = [await locks.mutex('kept').acquire(), await locks.mutex('freed').acquire()];
  sessions[0].fault = ({ action, key }) => {
    if (action === 'try' && key === 'b') throw permanentError('no room');
  };
  const tries = ['a', 'b', 'c'].map((name) => fails('UNAVAILABLE', locks.mutex(name).acquire()));
  assert.equal(await freed.release(), true);
  await Promise.all(tries);
  assert.deepEqual([...sessions[0].held], ['kept']);
  assert.equal(await kept.release(), true);
});

// On a real server, closing the idle connection would soon hide a missing unlock.
test('a try that is granted after its caller left is unlocked at once', async (t) => {
  const { locks, sessions, pass } = setUp(t);
  await locks.mutex('kept').acquire();
  const [session] = sessions;
  const reply = delayReplies(session);
  const stop = new AbortController();
  const attempt = locks.mutex('late').acquire({ signal: stop.signal });
  await settle();
  stop.abort('enough');
  await Promise.all([rejectsWith('enough', attempt), pass(1)]);
  assert.deepEqual([...session.held], ['kept', 'late']);
  reply();
  await settle();
  assert.deepEqual([[...session.held], session.isOpen], [['kept'], true]);
});

test('a session that cannot be put right is closed, and the try goes to a new one', async (t) => {
  const { locks, sessions, pass } = setUp(t);
  const held = await locks.mutex('old').acquire();
  sessions[0].fault = () => {
    throw transientError('broken');
  };
  const next = locks.mutex('new').acquire();
  await pass(2);
  assert.deepEqual([held.isHeld(), sessions[0].isOpen], [false, false]);
  assert.equal(await (await next).release(), true);
});

test('a session that has mislaid one lock is not trusted with the others', async (t) => {
  const { locks, sessions } = setUp(t);
  const [mislaid, other] = [await locks.mutex('a').acquire(), await locks.mutex('b').acquire()];
  sessions[0].held.delete('a');
  assert.equal(await mislaid.release(), false);
  assert.deepEqual([other.isHeld(), sessions[0].isOpen], [false, false]);
});

test('a ping that goes unanswered for 30 s is a loss', async (t) => {
  const { locks, sessions, pass } = setUp(t);
  const held = await locks.mutex('x').acquire();
  await pass(120);
  sessions[0].isSilent = true;
  await pass(30);
  assert.equal(held.isHeld(), true);
  await pass(10);
  assert.match(held.signal.reason.message, /no answer for 30/);
  assert.equal(sessions[0].isOpen, false);
});

test('a request on a silent connection goes to a new one once the lease has run out', async (t) => {
  const { locks, sessions, pass } = setUp(t);
  const held = await locks.mutex('kept').acquire({ lease: '10s' });
  delayReplies(sessions[0]);
  const next = locks.mutex('next').acquire({ lease: '10s' });
  await pass(9);
  assert.equal(held.isHeld(), false);
  assert.equal(sessions[0].isOpen, true, 'the holder is owed its margin');
  await pass(3);
  assert.equal(sessions[0].isOpen, false);
  assert.equal(await (await next).release(), true);
});

test("a semaphore's waiter frees the gate when its time is up, though its search is unanswered", async (t) => {
  const [busy, waiting] = [new ScriptedSession(), new ScriptedSession()];
  let isSilent = false;
  busy.apply = (steps) =>
    isSilent ? new Promise(() => {}) : Promise.resolve(steps.map(({ key }) => key === 'kept'));
  Object.assign(waiting, { wait: async ({ key }) => Boolean(waiting.held.add(key)) });
  const unopened = [busy, waiting];
  const { locks, pass } = setUp(t, { connect: async () => unopened.shift() });
  // With a hold on the first session, the wait needs a second.
  await locks.mutex('kept').acquire();
  const result = locks.semaphore('x', { limit: 2 }).tryAcquire({ timeout: '4s' });
  await pass(2);
  assert.deepEqual([...waiting.held], ['x#gate']);
  isSilent = true;
  await pass(3);
  assert.equal(await result, null);
  assert.deepEqual([...waiting.held], []);
  // The silent session has to time out before the locks can close.
  await pass(35);
});

test('an hour with the event loop blocked is not silence from the server', async (t) => {
  const { locks, sessions, pass } = setUp(t);
  const held = await locks.mutex('x').acquire();
  sessions[0].isSilent = true;
  await pass(5);
  t.mock.timers.setTime(Date.now() + 3_600_000);
  await pass(1);
  assert.equal(held.isHeld(), true);
  await pass(40);
  assert.equal(held.isHeld(), false);
});

test('a ping and a release go ahead of a backlog of tries', async (t) => {
  const { locks, sessions } = setUp(t);
  const [kept, freed] = [await locks.mutex('kept').acquire(), await locks.mutex('freed').acquire()];
  const [session] = sessions;
  const reply = delayReplies(session);
  session.requests = [];
  const burst = range(1200).map((n) => locks.mutex(`${n}`).acquire());
  await settle();
  const urgent = [freed.release(), kept.renew(), kept.renew()];
  await settle();
  reply();
  await Promise.all([...burst, ...urgent]);
  assert.deepEqual(session.requests, ['try', 'ping', 'unlock,try', 'try', 'try']);
});

test('a try whose caller has left is not sent', async (t) => {
  const { locks, sessions, pass } = setUp(t);
  await locks.ready();
  const [session] = sessions;
  const reply = delayReplies(session);
  const first = locks.mutex('first').acquire();
  await settle();
  const stop = new AbortController();
  const queued = locks.mutex('queued').acquire({ signal: stop.signal });
  await settle();
  stop.abort('enough');
  await Promise.all([rejectsWith('enough', queued), pass(1)]);
  reply();
  await first;
  await settle();
  assert.deepEqual(session.batches, [1]);
});

test('readers and permits that nobody contests take a few round trips between them', async (t) => {
  const { locks, sessions } = setUp(t);
  const kinds = [locks.readWrite('shelf').read, locks.semaphore('pool', { limit: 500 })];
  for (const lock of kinds) await Promise.all(range(200).map(() => lock.acquire()));
  assert.equal(sessions[0].held.size, 201);
  const requests = sessions.flatMap((session) => session.requests);
  assert.ok(requests.length <= 8, `${requests.length} requests`);
});

test('a session that has been replaced is noticed, however busy it is', async (t) => {
  const { locks, sessions, pass } = setUp(t);
  const held = await locks.mutex('x').acquire();
  sessions[0].ping = async () => 'second';
  for (let second = 0; second < 5 && held.isHeld(); second++) {
    const reply = delayReplies(sessions[0]);
    const other = locks.mutex('other').tryRun(() => {});
    await settle();
    await pass(1);
    reply();
    await other.catch(() => {});
  }
  assert.match(held.signal.reason.message, /replaced it with another/);
});

test('only long holds are labelled, as many as fit, and a release takes its name out at once', async (t) => {
  const { locks, sessions, pass } = setUp(t);
  const names = () => parseLabel(sessions[0].labelText).map(({ resource, note }) => [resource?.name, note]);
  await locks.mutex('short').run(() => {});
  const first = await locks.mutex("a,b;*/'").acquire({ note: 'é' });
  await locks.mutex('x'.repeat(200)).acquire();
  await locks.mutex('last').acquire({ note: 'too long '.repeat(20) });
  assert.deepEqual([names(), sessions[0].requests.includes('ping')], [[], false]);
  await pass(2);
  assert.deepEqual(names(), [
    ["a,b;*/'", 'é'],
    ['last', undefined],
  ]);
  assert.match(sessions[0].labelText, /^[\w%.~,;:-]{1,100}$/);
  await first.release();
  assert.deepEqual(names(), [['last', undefined]]);
});

test('entries of a label that are cut short or malformed are left out', () => {
  const entries = [
    'lock,,%zz,1,,',
    'rate,,a,1,,',
    `lock,,${'x'.repeat(2000)},1,,`,
    'sem,,good,1,3,',
    'lock,,cut,1,,',
  ];
  assert.deepEqual(
    parseLabel(entries.join(';')).map(({ resource, limit }) => [resource?.name, limit]),
    [['good', 3]],
  );
});

test('an unused connection is closed', async (t) => {
  const { locks, sessions, pass } = setUp(t);
  await locks.mutex('x').run(() => pass(20));
  assert.equal(sessions[0].isOpen, true);
  await pass(15);
  assert.equal(sessions[0].isOpen, false);
});

test('more lengths of lease than connections is a clear error', async (t) => {
  const { locks, sessions } = setUp(t);
  const take = (n: number) => locks.mutex(`${n}`).acquire({ lease: 60_000 + n });
  const holds = await Promise.all(Array.from({ length: 16 }, (_, n) => take(n)));
  assert.match((await fails('UNAVAILABLE', take(16))).message, /each length of lease/);
  await holds[0].release();
  await take(16);
  assert.equal(sessions.filter(({ isOpen }) => isOpen).length, 16);
});

test("waiters' slices end in the order in which they came", () => {
  const arrivals = [0, 40, 700, 2400, 2600, 4999];
  const endsAt = [...arrivals];
  for (let round = 1; round <= 30; round++) {
    for (const [n, arrival] of arrivals.entries()) {
      while (endsAt[n] < round * 5000 + 2500) {
        const sliceMs = nextSliceMs(5000, endsAt[n] - arrival, endsAt[n]);
        assert.ok(sliceMs >= 1250 && sliceMs <= 7500, `a slice of ${sliceMs} ms`);
        endsAt[n] += sliceMs;
      }
    }
    assert.deepEqual(
      endsAt,
      endsAt.toSorted((a, b) => a - b),
    );
  }
});

test('no reader joins a lock during an upgrade, though another reader has just given up on its own', async (t) => {
  const { locks, sessions, pass } = setUp(t, { convertsFreely: true, maxConnections: 1 });
  const { read } = locks.readWrite('x');
  const [first, second] = [await read.acquire(), await read.acquire()];
  const upgrade = second.convert('exclusive');
  await fails('TIMEOUT', first.convert('exclusive', { timeout: 0 }));
  await first.release();
  const reply = delayReplies(sessions[0]);
  await pass(1);
  const late = read.tryAcquire();
  await settle();
  reply();
  await upgrade;
  assert.equal((await late)?.mode, undefined);
});

test('no reader joins a shared lock that is being downgraded', async (t) => {
  const { locks, sessions } = setUp(t, { convertsFreely: true, maxConnections: 1, modes: MODES });
  const { read } = locks.readWrite('x');
  const first = await read.acquire();
  const reply = delayReplies(sessions[0]);
  const downgrade = first.convert('intent-shared');
  await settle();
  const late = read.tryAcquire();
  await settle();
  reply();
  await downgrade;
  assert.equal((await late)?.mode, undefined);
});
