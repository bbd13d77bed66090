import { randomUUID } from 'node:crypto';
import type { Mode } from '../core/modes.ts';
import { STANDALONE } from '../core/options.ts';
import type { Holder, ListedLock, Lock } from '../core/types.ts';
import { Clock } from '../util/clock.ts';
import { serial } from '../util/serial.ts';
import { RequestQueue } from './web-locks/queue.ts';
import { readRequest } from './web-locks/request.ts';
import type { LockInfo, LockManager, LockManagerSnapshot } from './web-locks/types.ts';

export type {
  LockGrantedCallback,
  LockInfo,
  LockManager,
  LockManagerSnapshot,
  LockMode,
  LockOptions,
  WebLock,
} from './web-locks/types.ts';

/** What `webLocks` uses of a `Locks`. */
export interface WebLocksSource {
  lock(name: string, mode: Mode, options?: object): Lock;
  list(): AsyncIterable<ListedLock>;
  forceRelease(name: string): Promise<number>;
}

/** A hold's note is this and the id of its client. */
const NOTE_PREFIX = 'web-locks:';

/** Returns a W3C `LockManager`, like `navigator.locks`, that works across every process on the back end. */
export function webLocks(locks: WebLocksSource): LockManager {
  const clientId = randomUUID();
  const note = NOTE_PREFIX + clientId;
  const queues = new Map<string, RequestQueue>();
  const clock = new Clock();
  const inOrder = serial();

  function queueFor(name: string): RequestQueue {
    const lockName = toLockName(name);
    const queue =
      queues.get(name) ??
      new RequestQueue({
        note,
        clock,
        inOrder,
        lock: (mode) => locks.lock(lockName, mode, STANDALONE),
        evict: () => locks.forceRelease(lockName),
        onIdle: () => queues.delete(name),
      });
    queues.set(name, queue);
    return queue;
  }

  async function request(...args: unknown[]): Promise<unknown> {
    const request = readRequest(args);
    return queueFor(request.name).add(request);
  }

  async function query(): Promise<LockManagerSnapshot> {
    await Promise.all([...queues.values()].map((queue) => queue.handedOff()));
    const held: LockInfo[] = [];
    for await (const { name: lockName, holders, limit } of locks.list()) {
      if (lockName === undefined || limit !== undefined) continue;
      const name = fromLockName(lockName);
      const queue = queues.get(name);
      const ourHolds = holders.filter((holder) => holder.note === note).length;
      if (queue && ourHolds > queue.held.size) await queue.handedOff(true);
      // Where the server keeps no notes, only their number tells our holds from the others.
      const others = holders.length - (ourHolds || (queue?.held.size ?? 0));
      for (const holder of holders.filter((holder) => holder.note !== note).slice(0, Math.max(0, others))) {
        const { mode } = holder;
        if (mode === 'shared' || mode === 'exclusive') held.push({ name, mode, clientId: clientOf(holder) });
      }
    }
    const ours = (state: 'held' | 'pending'): LockInfo[] =>
      [...queues.values()].flatMap((queue) =>
        [...queue[state]].map(({ name, mode }) => ({ name, mode, clientId })),
      );
    return { held: [...ours('held'), ...held], pending: ours('pending') };
  }

  return { request: request as LockManager['request'], query };
}

/** Web Locks allows the empty name and lone surrogates. They go under the hyphen, which it reserves. */
function toLockName(name: string): string {
  return name !== '' && name.isWellFormed() ? name : `-${JSON.stringify(name)}`;
}

function fromLockName(lockName: string): string {
  try {
    return lockName.startsWith('-"') ? JSON.parse(lockName.slice(1)) : lockName;
  } catch {
    return lockName;
  }
}

function clientOf({ note, process, owner }: Holder): string {
  return note?.startsWith(NOTE_PREFIX) ? note.slice(NOTE_PREFIX.length) : (process ?? owner ?? '');
}
