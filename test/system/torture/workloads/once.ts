import type { Held } from '../../../../src/index.ts';
import type { OnceWork } from '../history.ts';
import { ABORTED, allEnded, type Caller, type Operation } from './caller.ts';

/** Calls `once` for the current or the last period of two leases, as the replicas of a scheduled job do. */
export const once: Operation = async (caller) => {
  const { random, leaseMs, record, now } = caller.world;
  const name = `once ${Math.floor(now() / (2 * leaseMs)) - random.pick([0, 0, 0, 1])}`;
  record({ type: 'extra name', name });
  const calls = Array.from({ length: random.pick([1, 1, 2]) }, () => callOnce(caller, name));
  return (await allEnded(calls)).every(Boolean);
};

async function callOnce(caller: Caller, name: string): Promise<boolean> {
  const { locks, random, leaseMs, worker, record, now } = caller.world;
  const [id, from] = [caller.newId(), now()];
  let workEndedAt: number | undefined;
  const work = async (held: Held) => {
    const check = caller.watch(held);
    const started: OnceWork = {
      type: 'once work',
      id,
      worker,
      name,
      requestedAt: from,
      at: now(),
      wasHeld: check(),
    };
    record(started);
    // Long enough for other callers to arrive.
    await caller.workFor(random.between(0, leaseMs / 2), check);
    if (random.chance(0.3)) {
      record({ ...started, hasThrown: true });
      throw ABORTED;
    }
    workEndedAt = now();
    return id;
  };
  const answer = await locks.once<string>(name, { keep: Infinity }).tryRun(work, caller.waitOptions());
  if (answer.status === 'busy') return false;
  const hasRun = answer.status === 'ran';
  if (hasRun !== (answer.value === id))
    caller.reportWrong(`call ${id} of ${name} returned ${JSON.stringify(answer)}`);
  record({
    type: 'once result',
    worker,
    name,
    result: answer.value,
    from,
    to: now(),
    ...(hasRun && { workEndedAt }),
  });
  return true;
}
