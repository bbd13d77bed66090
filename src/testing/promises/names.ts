import assert from 'node:assert/strict';
import { fails, isBusy, isFree } from '../rig/expect.ts';
import type { Topic } from '../rig/topic.ts';

const long = (length: number, last: string): string => 'n'.repeat(length - 1) + last;

/** Names that one server or another would confuse, cut short or execute. */
export const AWKWARD_NAMES: Readonly<Record<string, readonly string[]>> = {
  'case, accents and spaces': [
    'job',
    'Job',
    'jöb',
    'jo\u0308b',
    'job ',
    ' job',
    'job\n',
    'job\0',
    '🔒',
    '🔓',
  ],
  length: [64, 65, 256, 1024]
    .flatMap((length) => [long(length, 'a'), long(length, 'A')])
    .concat('é'.repeat(512), `${'é'.repeat(511)}è`),
  paths: ['a', 'a/', 'a/b', 'a:b', 'a_b', 'a%2Fb', 'a\\b', '.', '..', '../a', '/', 'CON'],
  syntax: ['{a}b', '}x', '*', '[a]?', '%', "'; --", '"]]', '$1', '__proto__'],
  // Each pair has one CRC-32.
  'a weak hash': ['plumless', 'buckeroo', 'codding', 'gnu'],
};

/** Any well-formed string of 1 to 1,024 bytes is a name, and different strings are different locks. */
export const names: Topic = (it) => {
  for (const [kind, group] of Object.entries(AWKWARD_NAMES)) {
    it(`names are not confused by ${kind}`, kind === 'syntax' ? ['basic'] : [], async ({ a, b }) => {
      // Half from each client, so that the server has to tell them apart too.
      const holds = await Promise.all(group.map((name, n) => (n % 2 ? a : b).mutex(name).tryAcquire()));
      assert.deepEqual(
        holds.map((held) => held?.name),
        group,
      );
      await Promise.all(group.map((name, n) => isBusy((n % 2 ? b : a).mutex(name))));
      for (const held of holds) assert.equal(await held?.release(), true);
    });
  }

  it('an empty, oversized or ill-formed name is INVALID', [], async ({ a }) => {
    for (const name of ['', long(1025, 'a'), 'é'.repeat(513), '\ud800', null, 7]) {
      await fails('INVALID', () => a.mutex(name as string).acquire());
    }
  });

  it('namespaces keep one name apart', [], async ({ a, open, namespace }) => {
    await a.mutex('bc').acquire();
    await isFree((await open({ namespace: namespace.toUpperCase() })).mutex('bc'));
    await isFree((await open({ namespace: `${namespace}b` })).mutex('c'));
  });

  it('a semaphore is unrelated to the lock of its name', ['semaphore'], async ({ a, b }) => {
    await a.mutex('x').acquire();
    await isFree(b.semaphore('x', { limit: 1 }));
  });
};
