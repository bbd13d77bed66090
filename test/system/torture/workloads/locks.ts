import type { Held } from '../../../../src/index.ts';
import type { Operation } from './caller.ts';

export const SEMAPHORE_LIMIT = 3;

export const mutex: Operation = (caller) =>
  caller.tryRun(caller.world.locks.mutex(caller.name), (held) => caller.increment(held));

/** Releases at once, so that thousands of these hold only a few locks at a time. */
export const briefMutex: Operation = (caller) =>
  caller.tryRun(caller.world.locks.mutex(caller.name), (held) => void caller.watch(held));

export const read: Operation = (caller) =>
  caller.tryRun(caller.world.locks.readWrite(caller.name).read, (held) => caller.work(caller.watch(held)));

export const upgrade: Operation = (caller) =>
  caller.tryRun(caller.world.locks.readWrite(caller.name).upgradeable, async (held) => {
    const check = caller.watch(held);
    await caller.work(check);
    // The old mode must hold throughout a conversion, whether or not that fails.
    await held.convert('exclusive', caller.waitOptions()).finally(check);
    await caller.increment(held);
  });

export const semaphore: Operation = (caller) => {
  const { locks, random } = caller.world;
  const [limit, permits] = [SEMAPHORE_LIMIT, random.pick([1, 1, 2])];
  const details = { name: `${caller.commonName} (semaphore)`, mode: 'permit', permits, limit } as const;
  const work = (held: Held) => caller.work(caller.watch(held, details));
  return caller.tryRun(locks.semaphore(caller.commonName, { limit }), work, { permits });
};

export const group: Operation = (caller) => {
  const { locks, names, random } = caller.world;
  const members = new Set([caller.name, random.pick(names), random.pick(names)]);
  return caller.tryRun(locks.all([...members].map((name) => locks.mutex(name))), ({ holds }) => {
    const checks = holds.map((held) => caller.watch(held));
    return caller.work(() => checks.map((check) => check()).every(Boolean));
  });
};

/** Takes one mutex several times in a row, so that a lingering grant is used again. Each hold needs a new token. */
export const linger: Operation = async (caller) => {
  for (let holds = caller.world.random.pick([2, 3, 5]); holds > 0; holds--) {
    if (!(await mutex(caller))) return false;
  }
  return true;
};
