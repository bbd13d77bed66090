import type { Held } from '../../../../src/index.ts';
import type { NestedWait } from '../history.ts';
import { allEnded, type Caller, type Operation, outcomeOf } from './caller.ts';

/** Enters its own mutex again from sibling calls, two levels deep. Some callbacks return without awaiting theirs. */
export const reentrant: Operation = async (caller) => {
  const { locks, random, options, capabilities, record, now } = caller.world;
  const lock = locks.mutex(caller.name, options?.reentrant ? {} : { reentrant: true });
  const fence = async (held: Held) => (capabilities.has('fence') ? held.fence() : undefined);
  const calls: Promise<unknown>[] = [];

  const work = async (outer: Held) => {
    const check = caller.watch(outer);
    const outerToken = await fence(outer);
    check({ token: outerToken });

    const enter = async (depth: number) => {
      const parent = caller.newId();
      const nested = async (held: Held) => {
        const from = now();
        const token = await fence(held);
        await caller.workFor(random.between(0, 3), check);
        if (!check() && held.isHeld()) caller.reportWrong('a nested call outlasted its lock');
        if (depth > 1 && random.chance(0.3)) await enter(depth - 1);
        record({ type: 'nested call', parent, name: caller.name, from, to: now(), token, outerToken });
      };
      const siblings = Array.from({ length: random.pick([1, 2, 3]) }, () => lock.run(nested));
      const ended = Promise.allSettled(siblings);
      calls.push(...siblings);
      if (random.chance(0.7)) await ended;
    };
    await enter(2);
  };

  const ran = await caller.tryRun(lock, work);
  // The outer call has not thrown LOST, so the lock lasted, and no nested call may have been without it.
  for (const call of calls) {
    await call.catch((error) => {
      if (outcomeOf(error) !== 'LOST') throw error;
      caller.reportWrong(`a nested call got LOST and the call around it did not: ${error.message}`);
    });
  }
  return ran;
};

/** Asks for a lock that only its own hold stands in the way of, and must get `DEADLOCK` without waiting for ever. */
export const selfDeadlock: Operation = (caller) => {
  const { locks, random, capabilities } = caller.world;
  const lock = (mode, reentrant: boolean) => locks.lock(caller.name, mode, { reentrant });
  const [outer, inner] =
    capabilities.has('shared') && random.chance(0.5)
      ? [lock('shared', true), lock('exclusive', true)]
      : [lock('exclusive', false), lock('exclusive', false)];
  return caller.tryRun(outer, async (held) => {
    const check = caller.watch(held);
    const outcome = await inner.run(() => 'done').catch((error) => outcomeOf(error) ?? error);
    if (check() && outcome !== 'DEADLOCK') caller.reportWrong(`a wait for its own lock ended as ${outcome}`);
  });
};

/** Takes two locks, one inside the other, in either order and with no timeout. Sometimes it does both at once. */
export const oppositeOrders: Operation = async (caller) => {
  const { random, capabilities, worker, record } = caller.world;
  // Only workers that detect deadlocks use these names. Without a store, they find only their own cycles.
  const prefix = capabilities.has('store') ? caller.commonName : `${caller.commonName} ${worker}`;
  const pair = [`${prefix} left`, `${prefix} right`];
  for (const name of pair) record({ type: 'extra name', name });
  const orders = [pair, pair.toReversed()];
  const chosen = random.chance(0.15) ? orders : [random.pick(orders)];
  return (await allEnded(chosen.map(([first, second]) => takeInOrder(caller, first, second)))).every(Boolean);
};

async function takeInOrder(caller: Caller, first: string, second: string): Promise<boolean> {
  const { locks, random, leaseMs, worker, record, now } = caller.world;
  const takeSecond = async (held: Held) => {
    let isVictim = false;
    const check = caller.watch(held);
    await caller.workFor(random.between(0, leaseMs / 2), check);
    const wait: NestedWait = {
      type: 'nested wait',
      id: caller.newId(),
      worker,
      holds: first,
      wants: second,
      from: now(),
      to: undefined,
    };
    record(wait);
    try {
      await locks.mutex(second).run((inner) => caller.workFor(0, caller.watch(inner)));
    } catch (error) {
      isVictim = outcomeOf(error) === 'DEADLOCK';
      throw error;
    } finally {
      record({ ...wait, to: now(), isVictim });
      check();
    }
  };
  // The wait for the first lock is short, or callers would pile up here: each cycle takes over a second to find.
  return caller.tryRun(locks.mutex(first), takeSecond, { timeout: leaseMs / 10 });
}
