import type { Held, Locks } from '../../../../src/index.ts';
import type { Drain } from '../history.ts';
import { type Caller, type Operation, outcomeOf } from './caller.ts';

const endOf = (call: Promise<unknown>): Promise<string> =>
  call.then(
    () => 'done',
    (error) => outcomeOf(error) ?? String(error),
  );

function deferred() {
  let resolve: () => void;
  const promise = new Promise<true>((settle) => {
    resolve = () => settle(true);
  });
  return { promise, resolve };
}

/** Opens another `Locks`, takes a mutex there, and closes it with `drain` while the holder works. */
export const drain: Operation = async (caller) => {
  const locks = caller.world.connect();
  try {
    return await drainUnderHolder(caller, locks);
  } finally {
    await locks.close();
  }
};

async function drainUnderHolder(caller: Caller, locks: Locks): Promise<boolean> {
  const { random, leaseMs, worker, record, now } = caller.world;
  const lock = locks.mutex(caller.name, { reentrant: true });
  const [drainMs, graceMs] = [Math.ceil(random.between(0.02, 0.2) * leaseMs), leaseMs];
  const seen: Pick<Drain, 'abortedAt' | 'workEndedAt'> = {};
  let nested: string | undefined;
  const [entered, closing] = [deferred(), deferred()];

  const work = async (held: Held) => {
    const check = caller.watch(held);
    held.signal.addEventListener('abort', () => {
      if (outcomeOf(held.signal.reason) === 'CLOSED') seen.abortedAt = now();
    });
    entered.resolve();
    await closing.promise;
    if (random.chance(0.5)) await caller.workFor(random.between(0, drainMs), check);
    else while (!held.signal.aborted) await caller.workFor(drainMs / 2, check);
    // After a loss, the signal does not show whether the drain is over.
    const outcome = await endOf(lock.run(() => {}));
    if (check()) nested = outcome;
    seen.workEndedAt = now();
  };
  const holder = caller.tryRun(lock, work, { signal: undefined, timeout: 2 * leaseMs });
  if (!(await Promise.race([entered.promise, holder]))) return false;

  // These start outside the holder's callback, so they cannot enter its hold.
  const waiter = endOf(lock.run(() => {}));
  const from = now();
  const closed = locks.close({ drain: drainMs, grace: graceMs });
  const newcomer = endOf(lock.run(() => {}));
  closing.resolve();
  await closed;
  const times = { from, to: now(), ...seen };
  record({
    type: 'drain',
    worker,
    drainMs,
    graceMs,
    ...times,
    outcomes: { nested, waiter: await waiter, newcomer: await newcomer },
  });
  return holder;
}
