import { Caller, outcomeOf } from '../torture/workloads/caller.ts';
import type { World } from '../torture/workloads/world.ts';

/**
 * Holds a mutex, with a note, until `wanted` shows that another `Locks` waits for it. If it never does, the schedule
 * ends with a caller that is stuck.
 */
export async function handOver(world: World): Promise<void> {
  const { locks, worker, record, now } = world;
  const caller = new Caller(world);
  const other = world.connect();
  let waiter: Promise<unknown> | undefined;
  const work = async (held) => {
    const check = caller.watch(held);
    const note = caller.newId();
    const hasNotes = await held.setNote(note).then(
      () => true,
      (error) => (outcomeOf(error) === 'UNSUPPORTED' ? false : Promise.reject(error)),
    );
    const { holders } = await other.inspect(caller.name);
    // Only a renewal shows that the server still had the hold when it was inspected.
    await held.renew();
    if (hasNotes && check() && !holders.some((holder) => holder.note === note))
      caller.reportWrong(`inspect does not show the note of ${caller.name}`);
    waiter = other.mutex(caller.name).run((next) => caller.work(caller.watch(next)));
    let isWaiting = true;
    waiter.catch(() => {
      isWaiting = false;
    });
    await caller.workFor(Infinity, () => check() && isWaiting && !held.wanted.aborted);
  };
  const end = (outcome: string) => record({ type: 'outcome', kind: 'hand over', worker, outcome, at: now() });
  try {
    await locks.mutex(caller.name, { note: 'starting' }).run(work);
    await waiter;
    end('done');
  } catch (error) {
    if (['LOST', 'UNAVAILABLE'].includes(outcomeOf(error))) end(outcomeOf(error));
    else record({ type: 'problem', rule: 'unhandled error', message: `hand over: ${error}`, at: now() });
  } finally {
    await other.close();
  }
}
