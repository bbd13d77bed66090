import { LinkedList, type ListNode } from '../util/linked-list.ts';
import { type Serial, serial } from '../util/serial.ts';
import type { Claim } from './contracts.ts';
import { conflicts, type Mode } from './modes.ts';
import type { Wait } from './wait.ts';

/** How fast batches grow again after the lock was busy. Permits grow slowly, since few may be free. */
const READER_GROWTH = 16;
const PERMIT_GROWTH = 4;

/** One caller in a `LocalQueue`. The queue wakes its `wait` when its state changes. */
export interface Waiter {
  readonly claim: Claim;
  readonly wait: Wait;
  /** Rises in order of arrival. */
  readonly position: number;
  readonly modeQueue: ModeQueue;
  /** `admitted` may wait at the server. `batched` makes one attempt beside others, and is requeued if that fails. */
  state: 'queued' | 'admitted' | 'batched';
  node: ListNode | undefined;
}

/**
 * This process's waiters for one name, in order. At most one for each mode waits at the server, so a thousand
 * blocked callers cost no more than one. Once it is granted, the compatible callers behind it are sent together.
 */
export class LocalQueue {
  readonly #modeQueues: ModeQueue[] = [];
  #nextPosition = 0;
  #length = 0;
  #blocked: { readonly holder: string | undefined } | undefined;

  get isEmpty(): boolean {
    return this.#length === 0;
  }

  /** Set while the server's last answer to any of the waiters was "busy". */
  get blocked(): { readonly holder: string | undefined } | undefined {
    return this.#blocked;
  }

  /** Whether some waiter's mode has been refused since it was last granted. */
  get isBlocked(): boolean {
    return this.#modeQueues.some(({ isBlocked, waiters }) => isBlocked && !waiters.isEmpty);
  }

  add(claim: Claim, wait: Wait): Waiter {
    const modeQueue = this.#queueFor(claim.mode);
    const position = this.#nextPosition++;
    const waiter: Waiter = { claim, wait, position, modeQueue, state: 'queued', node: undefined };
    if (modeQueue.waiters.isEmpty && !this.#hasConflictAhead(claim)) modeQueue.startRound([waiter]);
    waiter.node = modeQueue.waiters.add(waiter);
    this.#length++;
    return waiter;
  }

  remove(waiter: Waiter, isGranted: boolean): void {
    waiter.node?.leave();
    this.#length--;
    if (waiter.state !== 'queued') waiter.modeQueue.endAttempt(isGranted);
    this.#admit();
  }

  /** Returns a batched waiter whose attempt failed to its old position. */
  requeue(waiter: Waiter): void {
    waiter.state = 'queued';
    waiter.modeQueue.endAttempt(false);
    this.#admit();
  }

  /** Records that the server answered "busy", and wakes the queued waiters so that they report that they wait. */
  markBlocked({ modeQueue, wait }: Waiter): void {
    const wasBlocked = this.#blocked !== undefined;
    this.#blocked = { holder: wait.holder };
    modeQueue.isRoundContended = true;
    modeQueue.isBlocked = true;
    if (wasBlocked) return;
    for (const { waiters } of this.#modeQueues) {
      for (const waiter of waiters) if (waiter.state === 'queued') waiter.wait.wake();
    }
  }

  /** After a failed request, it is no longer known whether the lock is busy. */
  clearBlocked(): void {
    this.#blocked = undefined;
  }

  /** Whether the server's answer to a waiter ahead shows that the lock is busy for this caller too. */
  isKnownBusy(claim: Claim, waiter: Waiter | undefined): boolean {
    if (!this.#blocked) return false;
    if (waiter?.state === 'queued' && waiter.modeQueue.isBlocked) return true;
    return this.#hasConflictAhead(claim, waiter?.position);
  }

  /** Whether `claim` could delay a waiter that arrived before `position`. Any permit can delay any other. */
  #hasConflictAhead(claim: Claim, position = Infinity): boolean {
    return this.#modeQueues.some(
      ({ mode, waiters: { first } }) =>
        first && first.position < position && (claim.limit !== undefined || conflicts(claim.mode, mode)),
    );
  }

  #admit(): void {
    for (const modeQueue of this.#modeQueues) {
      const { first } = modeQueue.waiters;
      if (!first || modeQueue.isInRound || this.#hasConflictAhead(first.claim, first.position)) continue;
      const batch = modeQueue.waiters.takeWhile(
        (waiter, index) =>
          index === 0 || (index < modeQueue.batchSize && this.#canJoin(waiter, first, index)),
      );
      modeQueue.startRound(batch);
      for (const { wait } of batch) wait.wake();
    }
  }

  /** Whether `waiter` can be granted together with `first` and the others that make `count` ahead of it. */
  #canJoin({ claim, position }: Waiter, first: Waiter, count: number): boolean {
    const { limit, permits } = claim;
    if (limit === undefined) return !this.#hasConflictAhead(claim, position);
    return limit === first.claim.limit && permits === first.claim.permits && (count + 1) * permits <= limit;
  }

  #queueFor(mode: Mode): ModeQueue {
    for (const modeQueue of this.#modeQueues) if (modeQueue.mode === mode) return modeQueue;
    const modeQueue = new ModeQueue(mode);
    this.#modeQueues.push(modeQueue);
    return modeQueue;
  }
}

/**
 * The waiters of one mode. They go to the engine in rounds, of one waiter or of a batch. After a contended round the
 * batch size restarts from one, so failed attempts stay in proportion to grants.
 */
class ModeQueue {
  readonly mode: Mode;
  readonly waiters = new LinkedList<Waiter>();
  batchSize = 1;
  /** Whether the server has answered "busy" for this mode since it last granted it. */
  isBlocked = false;
  /** Whether a waiter of this round has found the lock busy, or has failed. */
  isRoundContended = false;
  /** Whether a waiter of this batch has to be requeued. Those behind it must not overtake it. */
  isBatchBroken = false;
  #inOrder: Serial | undefined;
  #attempts = 0;
  #growth = 1;
  #wasEverContended = false;

  constructor(mode: Mode) {
    this.mode = mode;
  }

  get isInRound(): boolean {
    return this.#attempts > 0;
  }

  /** Settles the attempts of a batch in order of arrival, whatever the order of the server's answers. */
  get inOrder(): Serial {
    this.#inOrder ??= serial();
    return this.#inOrder;
  }

  startRound(batch: readonly Waiter[]): void {
    for (const waiter of batch) waiter.state = batch.length > 1 ? 'batched' : 'admitted';
    this.#attempts = batch.length;
    this.#growth = batch[0]?.claim.limit === undefined ? READER_GROWTH : PERMIT_GROWTH;
    this.batchSize = batch.length;
    this.isRoundContended = false;
    this.isBatchBroken = false;
  }

  endAttempt(isGranted: boolean): void {
    if (isGranted) this.isBlocked = false;
    else this.isRoundContended = true;
    if (--this.#attempts > 0) return;
    this.#wasEverContended ||= this.isRoundContended;
    if (this.isRoundContended) this.batchSize = 1;
    else this.batchSize *= this.#wasEverContended ? this.#growth : Infinity;
  }
}
