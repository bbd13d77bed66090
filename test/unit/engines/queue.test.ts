import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { conflicts, MODES, type Mode } from '../../../src/core/modes.ts';
import { type Entry, toToken } from '../../../src/engines/queue/entry.ts';
import { blockersOf, find, holdersOf, mustStepAside } from '../../../src/engines/queue/rules.ts';
import { decodeRecord, encodeRecord, layoutUnder } from '../../../src/kit/tree.ts';

const RUNS = { seed: 20_240_607, numRuns: 1500 };

function entry(revision: number, fields: Partial<Entry>): Entry {
  const fixed = { v: 1, namespace: '', name: 'x', mode: 'shared', owner: '', process: '', at: 0 } as const;
  return { ...fixed, id: `${revision}`, revision: BigInt(revision), ...fields };
}

/** Clients that each look at the queue at moments of their own, as they do on a server. */
class Model {
  queue: Entry[] = [];
  readonly granted = new Set<Entry>();
  #revision = 0;

  join(fields: Partial<Entry>): void {
    this.queue.push(entry(++this.#revision, fields));
  }

  leave({ id }: Entry): void {
    this.queue = this.queue.filter((other) => other.id !== id && other.upgrades !== id);
    for (const held of this.granted) if (!this.queue.includes(held)) this.granted.delete(held);
  }

  look(own: Entry): void {
    if (this.granted.has(own) || blockersOf(this.queue, own).length > 0) return;
    if (!mustStepAside(this.queue, own)) return void this.granted.add(own);
    this.leave(own);
    this.join({ mode: own.mode });
  }

  upgrade(): void {
    const own = [...this.granted].find(({ mode }) => mode === 'update');
    if (own && !this.queue.some(({ upgrades }) => upgrades))
      this.join({ mode: 'exclusive', upgrades: own.id });
  }
}

const modes = fc.constantFrom<Mode>(...MODES, 'update', 'update', 'shared', 'exclusive');
const actions = fc.constantFrom('join', 'join', 'look', 'look', 'look', 'upgrade', 'leave');
const steps = fc.array(fc.tuple(actions, modes, fc.nat(3)), { maxLength: 60, size: 'max' });

test('in any order of events, granted entries are compatible and the queue drains', () => {
  const property = fc.property(steps, (script) => {
    const model = new Model();
    for (const [action, mode, index] of script) {
      const chosen = model.queue[index % model.queue.length];
      if (action === 'join') model.join({ mode });
      else if (action === 'upgrade') model.upgrade();
      else if (chosen) model[action](chosen);
      for (const a of model.granted) {
        for (const b of model.granted) {
          assert.ok(a.revision >= b.revision || b.upgrades === a.id || !conflicts(a.mode, b.mode));
        }
      }
    }
    for (let rounds = 0; model.queue.length > 0; rounds++) {
      assert.ok(rounds < 200, 'the queue is stuck');
      for (const own of [...model.queue]) model.look(own);
      // An upgrader keeps its hold until the upgrade is granted.
      for (const own of [...model.granted]) {
        if (!model.queue.some(({ upgrades }) => upgrades === own.id)) model.leave(own);
      }
    }
  });
  fc.assert(property, RUNS);
});

const permits = fc.array(
  fc.record({ limit: fc.constantFrom(4, 4, 4, 4, 6), permits: fc.integer({ min: 1, max: 4 }) }),
);

test("a semaphore's holders fit within each one's limit, and a waiter watches enough", () => {
  const property = fc.property(permits, (claims) => {
    const queue = claims.map((claim, index) => entry(index, claim));
    const holders = queue.filter((own) => blockersOf(queue, own).length === 0);
    assert.deepEqual(holdersOf(queue), holders);
    const taken = holders.reduce((sum, { permits = 0 }) => sum + permits, 0);
    assert.ok(holders.every(({ limit = 0 }) => taken <= limit));
    for (const own of queue.filter(({ id }) => !find(holders, id))) {
      assert.ok(blockersOf([...blockersOf(queue, own), own], own).length > 0, 'it could come free unseen');
    }
  });
  fc.assert(property, RUNS);
});

test('a revision that is no safe integer is not given as a token', () => {
  assert.equal(toToken(2n ** 53n - 1n), Number.MAX_SAFE_INTEGER);
  assert.throws(() => toToken(2n ** 53n), { code: 'UNAVAILABLE' });
});

test('the layout is fixed, and takes only plain paths', () => {
  assert.deepEqual(layoutUnder(''), {
    root: '/holdfast',
    queues: '/holdfast/queues',
    records: '/holdfast/records',
  });
  for (const path of ['/team/a', 'team/a/']) assert.equal(layoutUnder(path).root, '/team/a/holdfast');
  for (const path of ['/..', '/a b', '/$(x)', '/-rf', '/é', 'x'.repeat(257), 7]) {
    assert.throws(() => layoutUnder(path), { code: 'INVALID' });
  }
});

test('a record is a line of header and then its body, exactly', () => {
  const body = '{\n "a": 1.0 }\n';
  assert.equal(encodeRecord({ at: 1 }, body), `{"v":1,"at":1}\n${body}`);
  assert.deepEqual(
    decodeRecord('p', encodeRecord({ at: 1 }, body), () => true),
    { header: { v: 1, at: 1 }, body },
  );
  assert.throws(() => decodeRecord('p', '{"v":1,"at":1}', () => true), { code: 'INVALID' });
});
