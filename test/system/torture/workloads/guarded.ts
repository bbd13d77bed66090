import type { Held, UpdateOptions } from '../../../../src/index.ts';
import type { GuardedState } from '../history.ts';
import { type Caller, type Operation, outcomeOf } from './caller.ts';

interface Value {
  count: number;
  writer: string;
}

const UNWRITTEN: Value = { count: 0, writer: 'nobody' };
/** After any other error, the write may have been applied. */
const NOTHING_STORED = ['LOST', 'STALE', 'TIMEOUT', 'aborted'];

/** Reads a guarded value and adds one to it: plainly, with `ifVersion`, or under a hold of its own. */
export const guarded: Operation = async (caller) => {
  const { locks, random, now } = caller.world;
  const from = now();
  const { value = UNWRITTEN, version } = await locks.guarded<Value>(caller.name).read();
  recordState(caller, from, { ...value, version });

  const way = random.pick(['plain', 'ifVersion', 'held']);
  if (way === 'held') return caller.tryRun(locks.mutex(caller.name), (held) => addOne(caller, { held }));
  if (way === 'plain') await addOne(caller, caller.waitOptions());
  else await addOne(caller, { ...caller.waitOptions(), ifVersion: version }, value.count);
  return true;
};

async function addOne(caller: Caller, options: UpdateOptions, expectedCount?: number): Promise<void> {
  const { locks, record, now } = caller.world;
  const [writer, from] = [caller.newId(), now()];
  const change = async (old = UNWRITTEN, held: Held) => {
    recordState(caller, from, old);
    await caller.work(caller.watch(held));
    return { count: old.count + 1, writer };
  };
  try {
    const { value, version } = await locks.guarded<Value>(caller.name).update(change, options);
    recordState(caller, from, { ...value, version, expectedCount });
  } catch (error) {
    const outcome = outcomeOf(error);
    if (NOTHING_STORED.includes(outcome))
      record({ type: 'rejected update', name: caller.name, writer, outcome });
    throw error;
  }
}

function recordState({ world, name }: Caller, from: number, state: Value & Partial<GuardedState>): void {
  world.record({ type: 'guarded state', name, from, to: world.now(), ...state });
}
