import assert from 'node:assert/strict';
import { capabilityFor } from '../../core/capabilities.ts';
import { MODES, type Mode } from '../../core/modes.ts';
import { canTake, Room, sleep, staysPending, times } from '../rig/expect.ts';
import { has, type Topic } from '../rig/topic.ts';
import type { Subject } from '../subject.ts';

/** Which modes may be held together. The columns are in the order of the rows. */
const TABLE: Readonly<Record<Mode, string>> = {
  null: '                     + + + + + + +',
  'intent-shared': '          + + + + + + -',
  'intent-exclusive': '       + + + - - - -',
  shared: '                   + + - + + - -',
  update: '                   + + - + - - -',
  'shared-intent-exclusive': '+ + - - - - -',
  exclusive: '                + - - - - - -',
};

export function modesOf(subject: Subject): Mode[] {
  return MODES.filter((mode) => has(subject, capabilityFor(mode) ?? 'basic'));
}

/** Those of the subject's modes that may be held beside `mode`. */
export function admittedBy(mode: Mode, subject: Subject): Mode[] {
  const row = TABLE[mode].trim().split(' ');
  return modesOf(subject).filter((other) => row[Object.keys(TABLE).indexOf(other)] === '+');
}

export const modes: Topic = (it, subject) => {
  for (const mode of modesOf(subject)) {
    const admitted = admittedBy(mode, subject);
    it(
      `${mode} admits ${admitted.join(', ') || 'nothing'}`,
      mode === 'shared' ? ['basic'] : [],
      async ({ a, b }) => {
        const held = await a.lock('x', mode).acquire();
        assert.equal(held.mode, mode);
        for (const locks of [b, a]) {
          const granted = [];
          for (const other of modesOf(subject))
            if (await canTake(locks.lock('x', other))) granted.push(other);
          assert.deepEqual(granted, admitted);
        }
        assert.equal(await held.release(), true);
      },
    );
  }

  it('a writer waits for the last reader', ['shared'], async ({ a, b, queue }) => {
    const readers = await Promise.all([a, a, b].map((locks) => locks.readWrite('x').read.acquire()));
    const writer = await queue(() => b.readWrite('x').write.acquire());
    for (const reader of readers) {
      await staysPending(writer);
      await reader.release();
    }
    await writer.result;
  });

  it('a release lets in all the readers that waited', ['shared'], async ({ a, b, queue }) => {
    const held = await a.mutex('x').acquire();
    const readers = [];
    for (const locks of [a, b, b]) readers.push(await queue(() => locks.readWrite('x').read.acquire()));
    await held.release();
    await Promise.all(readers.map(({ result }) => result));
  });

  it('in a crowd of readers and writers, a writer is always alone', ['shared'], async ({ a, b, crowd }) => {
    const room = new Room();
    const everyone = crowd(50);
    await times(everyone, (n) => {
      const { read, write } = (n % 2 ? a : b).readWrite('x');
      return n % 5 ? read.run(() => room.visit()) : write.run(() => room.visit(() => sleep(2), everyone));
    });
    assert.equal(room.peak, everyone);
  });
};
