// Stands in for the thread behind `maxStall`, which cannot run on virtual time. `Lease`, `SharedLease` and
// `Engine.extend` are the real ones.
import type { Engine } from '../../../src/core/contracts.ts';
import type { Renewer } from '../../../src/core/stall/renewer.ts';
import { SharedLease } from '../../../src/core/stall/shared.ts';
import { ignore } from '../../../src/util/errors.ts';
import type { Actor, Scheduler } from './scheduler.ts';

/** `engine` is the thread's own, and `thread` goes on while the main thread is stalled. */
export function renewalThread(
  scheduler: Scheduler,
  thread: Actor,
  engine: Engine,
): Pick<Renewer, 'ready' | 'watch'> {
  function watch(address: unknown, lease: SharedLease): void {
    if (lease.state !== 'held') return;
    const { lengthMs, overdueAt, extendedTo } = lease;
    const dueInMs = Math.max(overdueAt, extendedTo - (lengthMs * 2) / 3) - scheduler.now;
    if (dueInMs < 1) renew(address, lease).catch(ignore);
    scheduler.after(dueInMs < 1 ? lengthMs / 10 : dueInMs, () => watch(address, lease), thread);
  }

  async function renew(address: unknown, lease: SharedLease): Promise<void> {
    const sentAt = scheduler.now;
    if (await engine.extend(address, lease.nextSequence(), lease.lengthMs)) lease.confirm(sentAt);
    else lease.state = 'gone';
  }

  return {
    ready: async () => {},
    watch(address, sequence, lengthMs, overdueAt) {
      const shared = SharedLease.create(sequence, lengthMs, scheduler.now);
      shared.overdueAt = overdueAt;
      scheduler.at(overdueAt, () => watch(structuredClone(address), shared), thread);
      return {
        shared,
        resize: (newLengthMs) => shared.resize(newLengthMs, () => scheduler.now),
        stop: () => {
          shared.state = 'stopped';
        },
      };
    },
  };
}
