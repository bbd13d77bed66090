import type { Cancel } from '../util/clock.ts';
import { ignore } from '../util/errors.ts';
import { keepAlive } from '../util/keep-alive.ts';
import { LazyAbortController } from '../util/lazy-abort.ts';
import type { ListNode } from '../util/linked-list.ts';
import type { Grant } from './contracts.ts';
import { type Duration, formatMs } from './duration.ts';
import { invalid, LockError } from './errors.ts';
import type { LivenessWatcher, Loss } from './liveness.ts';
import { covers, join, type Mode } from './modes.ts';
import { type Name, showName } from './names.ts';
import {
  checkMode,
  checkOptions,
  readLease,
  readWaitOptions,
  WAIT_OPTIONS,
  type WaitSettings,
} from './options.ts';
import { QUICK_RETRIES, withRetries } from './retry.ts';
import type { Closeable, Runtime } from './runtime.ts';
import type { EventDetail, EventSubject, Held, WaitOptions } from './types.ts';

/** How long `release()` stays for an answer. The engine goes on trying after that. */
const RELEASE_LIMIT_MS = 5000;
/** The same after a loss, when the server has probably gone. */
const GIVE_BACK_LIMIT_MS = 100;
/** The most that work gets to stop at `maxHold`, where no lease sets a margin. */
const UNLEASED_MARGIN_MS = 3000;

/** Marks a detached id as a semaphore's, since `detached()` is given only a name. */
export const PERMIT_ID_PREFIX = 'sem-';

/** `held` leads to any of the others, and they are final. */
type State =
  | { readonly is: 'held' }
  | { readonly is: 'lost'; readonly error: LockError }
  | { readonly is: 'released'; readonly loss: Promise<LockError | undefined> }
  | { readonly is: 'detached' };

const HELD: State = { is: 'held' };

export interface HoldTerms {
  /** A callback is working under it, so `close()` must wait instead of releasing. */
  readonly scoped: boolean;
  readonly maxHoldMs: number;
  readonly isPermit: boolean;
}

/** The state machine behind `Held`. */
export class Hold implements Held, Closeable, LivenessWatcher {
  readonly name: Name;
  readonly interrupt = new LazyAbortController();
  readonly #runtime: Runtime;
  readonly #subject: EventSubject;
  readonly #grant: Grant;
  readonly #terms: HoldTerms;
  readonly #since: number;
  readonly #stay: ListNode;
  readonly #watching: ListNode;
  #state = HELD;
  #mode: Mode;
  #token: Promise<number> | undefined;
  #converting = false;
  /** Resolves once the last upgrade has been won or withdrawn, which may be after its caller left. */
  #upgradeSettled: Promise<void> | undefined;
  /** Calls in progress, to be failed if the hold ends. */
  #calls: Set<(reason: LockError) => void> | undefined;
  /** While held, the end of `maxHold`. Once lost, the end of the margin. */
  #cancelTimer: Cancel | undefined;
  #grantReleased: Promise<boolean> | undefined;

  constructor(runtime: Runtime, subject: EventSubject, grant: Grant, terms: HoldTerms) {
    this.name = subject.name;
    this.#mode = subject.mode;
    this.#runtime = runtime;
    this.#subject = subject;
    this.#grant = grant;
    this.#terms = terms;
    this.#since = runtime.clock.now();
    if (terms.maxHoldMs < Infinity)
      this.#cancelTimer = runtime.clock.after(terms.maxHoldMs, () => this.isHeld());
    this.#stay = runtime.enter(this);
    this.#watching = grant.liveness.watch(this);
    // Either can have happened while the grant was on its way here.
    if (this.isHeld() && runtime.closed) this.shutDown(runtime.closed);
  }

  get mode(): Mode {
    return this.#mode;
  }

  get signal(): AbortSignal {
    this.isHeld();
    return this.interrupt.signal;
  }

  get expires(): Date | undefined {
    const { remainingMs } = this.#grant.liveness;
    return remainingMs === undefined ? undefined : new Date(Date.now() + remainingMs);
  }

  isHeld(): boolean {
    if (this.#state.is !== 'held') return false;
    const { liveness } = this.#grant;
    const { maxHoldMs } = this.#terms;
    const loss = liveness.check();
    if (loss) this.lost(loss);
    else if (maxHoldMs < Infinity && this.#heldMs() >= maxHoldMs) {
      const reason = `it reached its maxHold of ${formatMs(maxHoldMs)}`;
      this.lost({ reason }, Math.min(liveness.marginMs || UNLEASED_MARGIN_MS, maxHoldMs / 10));
    }
    return this.#state === HELD;
  }

  async fence(): Promise<number> {
    this.#runtime.need('fence');
    this.#expectHeld();
    if (this.#mode !== 'exclusive') {
      throw invalid(
        `only an exclusive hold has a fencing token, and ${showName(this.name)} is held as ${this.#mode}`,
      );
    }
    this.#token ??= this.#confirmed(() => this.#grant.fence()).catch((error: unknown) => {
      this.#token = undefined;
      throw error;
    });
    return this.#token;
  }

  async renew(lease?: Duration): Promise<void> {
    const leaseMs = readLease(lease);
    if (leaseMs !== undefined) this.#runtime.settings.marginFor(leaseMs);
    this.#expectHeld();
    await this.#confirmed(() => this.#grant.renew(leaseMs));
  }

  async convert(mode: Mode, options?: WaitOptions): Promise<void> {
    const patience = readWaitOptions(checkOptions(options, WAIT_OPTIONS), Infinity);
    this.#admitConversion(checkMode(mode));
    patience.signal?.throwIfAborted();
    this.#converting = true;
    try {
      // Going by way of a mode that covers both means that the old one is never given up on a failure.
      if (!covers(this.#mode, mode)) await this.#upgrade(join(this.#mode, mode), patience);
      if (this.#mode !== mode) await this.#downgrade(mode);
    } finally {
      this.#converting = false;
    }
  }

  detach(): string {
    this.#runtime.need('detach');
    this.#expectHeld();
    if (this.#converting) throw invalid('a hold cannot be detached while it is converting');
    const id = this.#grant.detach?.();
    this.#leave({ is: 'detached' });
    this.#runtime.exit(this.#stay);
    this.#report({ type: 'detached', heldMs: this.#heldMs() });
    return `${this.#terms.isPermit ? PERMIT_ID_PREFIX : ''}${id}`;
  }

  release(): Promise<boolean> {
    return this.#state.is === 'detached' ? Promise.resolve(false) : this.finish().then(isNoLoss);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const loss = await this.finish();
    if (loss) throw loss;
  }

  /** Releases, and gives the error if the lock had been lost. */
  finish(): Promise<LockError | undefined> {
    if (this.isHeld()) this.#leave({ is: 'released', loss: this.#release() });
    const state = this.#state;
    if (state.is === 'released') return state.loss;
    return state.is === 'lost' ? this.#giveBack(state.error) : Promise.resolve(undefined);
  }

  belongsTo(runtime: Runtime): boolean {
    return runtime === this.#runtime;
  }

  shutDown(reason: LockError): void {
    this.interrupt.abort(reason);
    if (!this.#terms.scoped) this.#runtime.background(this.release());
  }

  lost({ reason, cause }: Loss, marginMs = this.#grant.liveness.marginMs): void {
    if (this.#state.is !== 'held') return;
    const error = this.#lossError(reason, cause);
    this.#leave({ is: 'lost', error });
    // The server may still have the lock, but the work is owed its margin before anyone else gets it.
    this.#cancelTimer = this.#runtime.clock.after(marginMs, () => {
      this.#runtime.background(this.#letGo());
      if (!this.#terms.scoped) this.#runtime.exit(this.#stay);
    });
    this.#report({ type: 'lost', heldMs: this.#heldMs(), error });
    this.interrupt.abort(error);
  }

  renewalFailed(error: unknown): void {
    this.#report({ type: 'renewal-failed', error });
  }

  #leave(state: State): void {
    this.#state = state;
    this.#cancelTimer?.();
    this.#watching.leave();
    for (const fail of this.#calls ?? []) fail(this.#whyNotHeld());
  }

  async #release(): Promise<LockError | undefined> {
    const heldMs = this.#heldMs();
    const limitMs = Math.min(RELEASE_LIMIT_MS, this.#grant.liveness.remainingMs ?? Infinity);
    keepAlive.hold();
    const wasHeld = await this.#releaseGrant(limitMs);
    keepAlive.release();
    const error = wasHeld ? undefined : this.#lossError('the server no longer had it');
    if (error) this.#report({ type: 'lost', heldMs, error });
    else if (this.#runtime.events.wanted)
      this.#report({ type: 'released', heldMs, releaseMs: this.#heldMs() - heldMs });
    this.#runtime.exit(this.#stay);
    return error;
  }

  /** After a loss. The work has stopped, so the rest of the margin protects nothing. */
  async #giveBack(loss: LockError): Promise<LockError> {
    await keepAlive.during(this.#releaseGrant(GIVE_BACK_LIMIT_MS));
    this.#runtime.exit(this.#stay);
    return loss;
  }

  /** Never rejects. Gives `false` only if the server says that the hold had ended: silence is no loss. */
  #releaseGrant(limitMs: number): Promise<boolean> {
    const released = this.#letGo();
    return this.#runtime.clock.within(limitMs, released, () => {
      this.#runtime.background(released);
      return true;
    });
  }

  #letGo(): Promise<boolean> {
    this.#cancelTimer?.();
    this.#grantReleased ??= this.#releaseOnceSettled();
    return this.#grantReleased;
  }

  async #releaseOnceSettled(): Promise<boolean> {
    await this.#upgradeSettled;
    try {
      return await this.#grant.release();
    } catch {
      return true;
    }
  }

  #admitConversion(to: Mode): void {
    this.#expectHeld();
    if (this.#terms.isPermit) throw invalid("a semaphore's permits have no mode to convert");
    if (this.#converting) throw invalid(`${showName(this.name)} is already converting`);
    if (to === this.#mode || (this.#mode === 'update' && to === 'exclusive')) return;
    this.#runtime.need('convert');
  }

  #upgrade(to: Mode, patience: WaitSettings): Promise<void> {
    const from = this.#mode;
    const previous = this.#upgradeSettled;
    return this.#runtime.waiting(patience, async (wait) => {
      const attempt = async (): Promise<true | null> => {
        await previous;
        return (await this.#grant.upgrade(to, wait)) || null;
      };
      const outcome = wait.race(attempt, () => this.#grant.downgrade(from));
      this.#upgradeSettled = wait.settled ?? previous;
      if (!(await this.#whileHeld(outcome, (reason) => wait.abandon(reason)))) {
        const waited = formatMs(patience.timeoutMs);
        throw new LockError(
          'TIMEOUT',
          `timed out after ${waited} converting ${showName(this.name)} to ${to}`,
        );
      }
      this.#mode = to;
    });
  }

  /** Takes effect here first, and cannot fail: the server may apply a request that it never answers. */
  async #downgrade(to: Mode): Promise<void> {
    this.#mode = to;
    this.#token = undefined;
    await this.#confirmed(async () => {
      await this.#upgradeSettled;
      await this.#grant.downgrade(to).catch(ignore);
    });
  }

  #confirmed<T>(request: () => Promise<T>): Promise<T> {
    const { clock } = this.#runtime;
    const goOn = (failures: number): boolean => failures <= QUICK_RETRIES && this.isHeld();
    return keepAlive.during(this.#whileHeld(withRetries(clock, request, goOn)));
  }

  /** An answer counts only if the hold outlives it, and nobody waits for one after the hold has ended. */
  async #whileHeld<T>(answer: Promise<T>, onEnd?: (reason: LockError) => void): Promise<T> {
    this.#calls ??= new Set();
    let fail: (reason: LockError) => void = ignore;
    try {
      return await new Promise<T>((resolve, reject) => {
        fail = onEnd ?? reject;
        this.#calls?.add(fail);
        answer.then(resolve, reject);
      });
    } finally {
      this.#calls.delete(fail);
      this.#expectHeld();
    }
  }

  #expectHeld(): void {
    if (!this.isHeld()) throw this.#whyNotHeld();
  }

  #whyNotHeld(): LockError {
    const state = this.#state;
    if (state.is === 'lost') return state.error;
    return this.#runtime.closed ?? invalid(`lock ${showName(this.name)} has been ${state.is}`);
  }

  #lossError(reason: string, cause?: unknown): LockError {
    return new LockError('LOST', `lock ${showName(this.name)} was lost: ${reason}`, { cause });
  }

  #heldMs(): number {
    return this.#runtime.clock.now() - this.#since;
  }

  #report(detail: EventDetail): void {
    this.#runtime.events.emit(this.#subject, detail);
  }
}

function isNoLoss(loss: LockError | undefined): boolean {
  return loss === undefined;
}
