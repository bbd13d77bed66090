import assert from 'node:assert/strict';
import { test } from 'node:test';
import { FLAWS, textbookEngine } from '../torture/textbook.ts';
import { simulate } from './simulate.ts';

const textbook = (flaw) => (context, store) => textbookEngine(context, store, flaw);

/** The first violation among these seeds, of any rule or of one. */
async function firstViolation(seeds: number, open?, rule?: string) {
  for (let seed = 1; seed <= seeds; seed++) {
    const violation = (await simulate(seed, open)).violations.find(
      (found) => found.rule === (rule ?? found.rule),
    );
    if (violation) return { seed, ...violation };
  }
  return undefined;
}

test('the lease engine keeps its promises in 3,000 schedules', async () => {
  assert.equal(await firstViolation(3000), undefined);
});

test('a seed replays exactly', async () => {
  const replay = async (seed) => {
    const { holds, ...rest } = (await simulate(seed)).history;
    return JSON.stringify([[...holds.values()].map(({ id, ...hold }) => hold), rest]);
  };
  for (let seed = 1; seed <= 30; seed++) assert.equal(await replay(seed), await replay(seed));
  assert.notEqual(await replay(1), await replay(2));
});

for (const flaw of FLAWS) {
  test(`the checker catches a broken back end: ${flaw}`, async () => {
    assert.ok(await firstViolation(500, textbook(flaw), 'exclusion'));
  });
}

test('the same back end passes without its flaws', async () => {
  assert.equal(await firstViolation(500, textbook('none'), 'exclusion'), undefined);
});
