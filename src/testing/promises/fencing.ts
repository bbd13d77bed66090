import assert from 'node:assert/strict';
import type { Locks } from '../../locks.ts';
import { comesFree, fails, PATIENCE_MS, times } from '../rig/expect.ts';
import { force, type Topic } from '../rig/topic.ts';

const draw = (locks: Locks): Promise<number> =>
  locks.mutex('x').run((held) => held.fence(), { timeout: PATIENCE_MS });

function assertRising(...tokens: number[]): void {
  assert.ok(tokens.every(Number.isSafeInteger), `not all safe integers: ${tokens}`);
  assert.deepEqual(
    tokens,
    [...new Set(tokens)].sort((x, y) => x - y),
  );
}

/** Each exclusive hold's token is greater than every earlier one for that name. */
export const fencing: Topic = (it, subject) => {
  it('tokens rise, although nothing is kept for a released name', ['fence', 'basic'], async ({ a, b }) => {
    assertRising(await draw(a), await draw(b), await draw(b), await draw(a));
  });

  it('tokens rise in the order of the grants, under contention', ['fence'], async ({ a, b, crowd }) => {
    const tokens: number[] = [];
    await times(crowd(30), (n) =>
      (n % 2 ? a : b).mutex('x').run(async (held) => tokens.push(await held.fence())),
    );
    assertRising(...tokens);
  });

  it('a hold has one token', ['fence'], async ({ a }) => {
    await a.mutex('x').run(async (held) => {
      const [first, second] = await Promise.all([held.fence(), held.fence()]);
      await held.renew();
      assert.deepEqual([second, await held.fence()], [first, first]);
    });
  });

  it('a shared hold has none', ['fence', 'shared'], async ({ a }) => {
    await a.lock('x', 'shared').run((held) => fails('INVALID', held.fence()));
  });

  it('an upgraded hold outranks those before it and no later one', ['fence', 'update'], async ({ a, b }) => {
    const before = await draw(b);
    const upgraded = await a.lock('x', 'update').run(async (held) => {
      await held.convert('exclusive');
      return held.fence();
    });
    assertRising(before, upgraded, await draw(b));
  });

  it('a deposed holder cannot outdraw its successor', ['fence', 'force-release'], async ({ a, b }) => {
    const deposed = await a.mutex('x').acquire();
    await b.forceRelease('x', force(subject));
    const successor = await draw(b);
    // Where the token comes with the grant, there may be no need to ask the server.
    await deposed.fence().then(
      (token) => assertRising(token, successor),
      (error) => assert.equal(error.code, 'LOST'),
    );
  });

  it('tokens rise across a restart of the server', ['fence', 'restart'], async ({ a, b, open }) => {
    const before = [await draw(a), await draw(b)];
    await subject.restart?.();
    await comesFree(a.mutex('y'));
    assertRising(...before, await draw(await open()), await draw(a));
  });

  it('a token that was still being drawn at a downgrade is refused', ['fence', 'convert'], async ({ a }) => {
    await a.mutex('x').run((held) => Promise.all([fails('INVALID', held.fence()), held.convert('shared')]));
  });
};
