import { ignore } from '../util/errors.ts';
import { printable } from '../util/text.ts';
import { nextTick } from '../util/unfaked.ts';
import type { Claim, Grant } from './contracts.ts';
import { formatMs } from './duration.ts';
import { isTransient, LockError } from './errors.ts';
import { newSubject } from './events.ts';
import { Hold } from './hold.ts';
import { LocalQueue, type Waiter } from './local-queue.ts';
import { type Resource, showName } from './names.ts';
import type { AcquireSettings } from './options.ts';
import type { Runtime } from './runtime.ts';
import type { EventDetail, EventSubject } from './types.ts';
import { Wait, type WaitObserver } from './wait.ts';

/** A caller that waits for itself looks like any other slow holder, so its `TIMEOUT` points that out. */
export const OWN_HOLD_HINT =
  '; this same process holds it: if the caller is inside that hold, see the options reentrant and detectDeadlocks';

/** The outcome when a lock stayed busy. A try returns `null` for it, so the error is built only on demand. */
export class Busy {
  readonly #runtime: Runtime;
  readonly #resource: Resource;
  readonly #holder: string | undefined;

  constructor(runtime: Runtime, resource: Resource, holder: string | undefined) {
    this.#runtime = runtime;
    this.#resource = resource;
    this.#holder = holder;
  }

  toError(timeoutMs: number): LockError {
    const { name } = this.#resource;
    const holder = this.#holder === undefined ? '' : `, held by ${printable(this.#holder)}`;
    const hint = this.#runtime.isHolding(this.#resource) ? OWN_HOLD_HINT : '';
    const message = `timed out after ${formatMs(timeoutMs)} waiting for lock ${showName(name)}${holder}${hint}`;
    return new LockError('TIMEOUT', message, { lockName: name, holder: this.#holder });
  }
}

/** One acquisition, from the caller's request to a hold. */
export class Acquisition implements WaitObserver {
  readonly #runtime: Runtime;
  readonly #claim: Claim;
  readonly #settings: AcquireSettings;
  readonly #subject: EventSubject;
  readonly #wait: Wait;
  /** Both are absent while no other caller in this process wants the name. */
  #queue: LocalQueue | undefined;
  #waiter: Waiter | undefined;
  #isBlocked = false;
  #shouldReportWaiting: boolean;

  constructor(runtime: Runtime, claim: Claim, settings: AcquireSettings) {
    this.#runtime = runtime;
    this.#claim = claim;
    this.#settings = settings;
    this.#subject = newSubject(runtime.backend, claim.resource.name, claim.mode);
    this.#wait = new Wait(runtime.clock, settings.timeoutMs, settings.signal, runtime.scheduler);
    this.#wait.observer = this;
    this.#shouldReportWaiting = !this.#wait.isTry && !settings.isProbe;
  }

  /** A scoped hold belongs to a callback, which `close()` waits for. */
  async run(isScoped: boolean, maxHoldMs: number): Promise<Hold | Busy> {
    const runtime = this.#runtime;
    const wait = this.#wait;
    const { isProbe, earlier } = this.#settings;
    const registration = runtime.beginWait(wait);
    try {
      if (!isProbe) runtime.deadlocks?.watch(wait, { claim: this.#claim, earlier });
      const start = (): Promise<Grant | null> => this.#start();
      const grant = await wait.race(isProbe ? () => wait.withoutWaiting(start) : start, releaseLate);
      if (runtime.events.wanted && (grant || !isProbe)) {
        this.#report({ type: grant ? 'acquired' : 'timed-out', waitedMs: wait.elapsedMs });
      }
      if (!grant) {
        await runtime.clock.yieldIfStarving();
        return new Busy(runtime, this.#claim.resource, wait.holder);
      }
      if (this.#claim.renewEveryMs) grant.liveness.renewEvery(this.#claim.renewEveryMs);
      const hold = new Hold(runtime, this.#subject, grant, {
        isScoped,
        isPermit: this.#claim.limit !== undefined,
        claim: this.#claim,
      });
      hold.limitTo(maxHoldMs);
      return hold;
    } catch (error) {
      this.#report({ type: 'failed', waitedMs: wait.elapsedMs, error });
      throw error;
    } finally {
      runtime.endWait(wait, registration);
    }
  }

  /** Whether the lock was busy at the last attempt. */
  get isBlocked(): boolean {
    return this.#isBlocked;
  }

  blocked(): void {
    this.#isBlocked = true;
    if (this.#waiter && this.#waiter.state !== 'queued') this.#queue?.markBlocked(this.#waiter);
    this.#reportWaiting();
  }

  failed(error: LockError): void {
    this.#isBlocked = false;
    if (this.#waiter?.state === 'admitted') this.#queue?.clearBlocked();
    this.#report({ type: 'retried', error });
  }

  ended(isGranted: boolean): void {
    const { waitersByKey } = this.#runtime;
    const { key } = this.#claim.resource;
    if (this.#waiter) this.#queue?.remove(this.#waiter, isGranted);
    if (this.#queue ? this.#queue.isEmpty : waitersByKey.get(key) === this) waitersByKey.delete(key);
  }

  /** The first caller for a name goes straight to the engine. A queue is made only when a second arrives. */
  #start(): Promise<Grant | null> {
    const { waitersByKey } = this.#runtime;
    const { key } = this.#claim.resource;
    const ahead = waitersByKey.get(key);
    if (ahead) return this.#takeTurn(ahead instanceof LocalQueue ? ahead : ahead.#startQueue());
    if (!this.#wait.over) waitersByKey.set(key, this);
    return this.#runtime.acquire(this.#claim, this.#wait);
  }

  #startQueue(): LocalQueue {
    const queue = new LocalQueue();
    const waiter = this.#join(queue);
    if (this.#isBlocked) queue.markBlocked(waiter);
    this.#runtime.waitersByKey.set(this.#claim.resource.key, queue);
    return queue;
  }

  #join(queue: LocalQueue): Waiter {
    this.#queue = queue;
    this.#waiter = queue.add(this.#claim, this.#wait);
    return this.#waiter;
  }

  async #takeTurn(queue: LocalQueue): Promise<Grant | null> {
    const wait = this.#wait;
    const waiter = wait.over ? undefined : this.#join(queue);
    const wasQueued = waiter?.state === 'queued';
    while (waiter && waiter.state !== 'admitted' && !wait.over) {
      if (waiter.state === 'batched') {
        const grant = await this.#tryInBatch(waiter);
        if (grant) return grant;
        queue.requeue(waiter);
      } else {
        if (queue.blocked) this.#reportWaiting();
        await wait.sleep(Infinity);
      }
    }
    if (wait.abandoned) return null;
    // A caller with no time left to queue asks the server itself, unless the answer is known.
    if (queue.isKnownBusy(this.#claim, waiter)) {
      wait.blocked(queue.blocked?.holder);
      return null;
    }
    const acquire = async (): Promise<Grant | null> => await this.#runtime.acquire(this.#claim, wait);
    // The waiter ahead may just have been granted. Its work starts first, and does not wait for this request.
    return await (wasQueued
      ? new Promise<Grant | null>((resolve) => nextTick(() => resolve(acquire())))
      : acquire());
  }

  /** Makes one attempt beside the rest of the batch. Returns `null` if the waiter has to be requeued. */
  #tryInBatch({ modeQueue }: Waiter): Promise<Grant | null> {
    const runtime = this.#runtime;
    const attempt = this.#wait.withoutWaiting(() => runtime.acquire(this.#claim, this.#wait));
    attempt.catch(ignore);
    return modeQueue.inOrder(async () => {
      const grant = await attempt.catch((error: unknown) =>
        isTransient(error) ? null : Promise.reject(error),
      );
      if (grant && !modeQueue.isBatchBroken) return grant;
      if (grant) runtime.background(grant.release());
      if (!this.#wait.abandoned) modeQueue.isBatchBroken = true;
      return null;
    });
  }

  #reportWaiting(): void {
    if (!this.#shouldReportWaiting) return;
    this.#shouldReportWaiting = false;
    this.#report({ type: 'waiting' });
  }

  #report(detail: EventDetail): void {
    this.#runtime.events.emit(this.#subject, detail);
  }
}

function releaseLate(grant: Grant): Promise<boolean> {
  return grant.release();
}
