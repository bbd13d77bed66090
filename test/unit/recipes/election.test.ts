import assert from 'node:assert/strict';
import { getEventListeners } from 'node:events';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { permanentError, transientError } from '../../../src/core/errors.ts';
import { aborted, fails, isFree, pending, rejectsWith } from '../../../src/testing/rig/expect.ts';
import { fakeTime, pair, settle } from './support.ts';

test('however the work ends after a loss, there is another term', async (t) => {
  const advance = fakeTime(t);
  const { a, b } = pair(t);
  const endings = [() => {}, ({ signal }) => signal.throwIfAborted(), () => assert.fail('cut short')];
  const leading = a.election('x').lead(async (term) => {
    const end = endings.shift();
    if (!end) return;
    await b.forceRelease('x');
    end(term);
  });
  await advance(1000, 100);
  await leading;
  assert.equal(endings.length, 0);
});

test("an outage is campaigned through, but a refusal and another lock's loss are errors", async (t) => {
  const { a, store } = pair(t);
  const { mock } = t.mock.method(store, 'nextToken', () => Promise.reject(transientError('it is down')));
  let terms = 0;
  await a.election('x').lead((term) => {
    if (++terms === 2) mock.restore();
    return term.fence();
  });
  assert.equal(terms, 2);

  await fails(
    'LOST',
    a.election('x').lead(() => a.mutex('y').run(() => a.forceRelease('y'))),
  );
  t.mock.method(store, 'write', () => Promise.reject(permanentError('wrong password')));
  await fails('UNAVAILABLE', a.election('x').lead(assert.fail));
});

test('an abort resolves lead, unless the work fails for a reason of its own', async (t) => {
  const { a, b } = pair(t);
  const leadAndAbort = (work) => {
    const stop = new AbortController();
    return a.election('x').lead(
      (term) => {
        stop.abort('enough');
        return work(term);
      },
      { signal: stop.signal },
    );
  };
  await leadAndAbort(({ signal }) => sleep(60_000, undefined, { signal }));
  await leadAndAbort(({ signal }) => aborted(signal));
  await rejectsWith(
    'failed',
    leadAndAbort(() => Promise.reject('failed')),
  );
  await a.election('x').lead(assert.fail, { signal: AbortSignal.abort() });
  await isFree(b.mutex('x'));
});

test('a candidate that is aborted resolves, and one that is closed rejects', async (t) => {
  const { a, b } = pair(t);
  await b.mutex('x').acquire();
  const stop = new AbortController();
  const [leaving, staying] = [{ signal: stop.signal }, {}].map((options) =>
    pending(a.election('x').lead(assert.fail, options)),
  );
  await settle();
  stop.abort();
  await leaving.result;
  assert.equal(getEventListeners(stop.signal, 'abort').length, 0);
  await a.close();
  await fails('CLOSED', staying.result);
});

test('observe gives each term once, through renewals and outages, until close', async (t) => {
  const advance = fakeTime(t);
  const { a, b, storeOfB } = pair(t);
  const seen = [];
  const observer = pending(
    (async () => {
      for await (const leader of b.election('x').observe()) seen.push(leader && Number(leader.since));
    })(),
  );
  await advance(1000, 500);
  const first = await a.mutex('x').acquire();
  await advance(40_000, 500);
  const { mock } = t.mock.method(storeOfB, 'read', () => Promise.reject(transientError('it is down')));
  await first.release();
  await a.mutex('x').acquire();
  await advance(2000, 100);
  mock.restore();
  await advance(2000, 100);
  assert.deepEqual(seen, [null, 1000, 41_000]);
  await b.close();
  await fails('CLOSED', observer.result);
});

test('bad arguments are INVALID', async (t) => {
  const election = pair(t).a.election('x');
  await fails('INVALID', election.lead(undefined));
  await fails('INVALID', election.lead(assert.fail, { timeout: 1 }));
  await fails('INVALID', election.lead(assert.fail, { signal: {} }));
});
