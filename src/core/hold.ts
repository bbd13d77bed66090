import { bindOnRead } from '../util/bind.ts';
import type { Cancel } from '../util/clock.ts';
import { ignore } from '../util/errors.ts';
import { keepAlive } from '../util/keep-alive.ts';
import { LazyAbortController } from '../util/lazy-abort.ts';
import type { ListNode } from '../util/linked-list.ts';
import { PendingCalls } from '../util/pending-calls.ts';
import { NOTE_IS_FIXED, needInspection } from './capabilities.ts';
import type { Claim, Grant } from './contracts.ts';
import { type Duration, formatMs } from './duration.ts';
import { invalid, LockError } from './errors.ts';
import type { LivenessWatcher, Loss } from './liveness.ts';
import { covers, join, type Mode } from './modes.ts';
import { checkText, type Name, showName } from './names.ts';
import {
  checkMode,
  checkOptions,
  readLease,
  readWaitOptions,
  WAIT_OPTIONS,
  type WaitSettings,
} from './options.ts';
import { awaitRelease, lossError, reportRelease } from './release.ts';
import { QUICK_RETRIES, withRetries } from './retry.ts';
import type { Closeable, Runtime } from './runtime.ts';
import type { EventDetail, EventSubject, Held, WaitOptions } from './types.ts';
import { WaiterWatch } from './wanted.ts';

/** How long a release is awaited after a loss, when the server has probably gone. */
const LOST_RELEASE_LIMIT_MS = 100;
/** The longest that work gets to stop at `maxHold`, where no lease sets a margin. */
const UNLEASED_MARGIN_MS = 3000;

/** Marks a detached id as a semaphore's, since `detached()` is given only a name. */
export const PERMIT_ID_PREFIX = 'sem-';

export const HELD_METHODS = ['isHeld', 'fence', 'renew', 'setNote', 'convert', 'detach', 'release'] as const;

/** `held` leads to any of the others, and they are final. */
type State =
  | { readonly is: 'held' }
  | { readonly is: 'lost'; readonly error: LockError }
  | { readonly is: 'released'; loss?: Promise<LockError | undefined> }
  | { readonly is: 'detached' };

const HELD: State = { is: 'held' };

interface HoldKind {
  /** A callback or an `await using` block works under it, so `close()` waits instead of releasing it. */
  readonly isScoped: boolean;
  readonly isPermit: boolean;
  /** Absent for a resumed hold. */
  readonly claim?: Claim;
}

/** The state machine behind `Held`. */
export class Hold implements Held, Closeable, LivenessWatcher {
  readonly name: Name;
  readonly claim: Claim | undefined;
  /** Only a `NestedHold` has one. */
  declare readonly enclosing: undefined;
  readonly controller = new LazyAbortController();
  readonly #runtime: Runtime;
  readonly #subject: EventSubject;
  readonly #grant: Grant;
  readonly #isPermit: boolean;
  readonly #since: number;
  readonly #registration: ListNode;
  readonly #watching: ListNode;
  #state = HELD;
  #isScoped: boolean;
  #maxHold: { readonly lengthMs: number; readonly endsAt: number } | undefined;
  #mode: Mode;
  #token: Promise<number> | undefined;
  #converting = false;
  /** Resolves once the last upgrade has been won or withdrawn, which may be after its caller was answered. */
  #upgradeSettled: Promise<void> | undefined;
  #waiterWatch: WaiterWatch | undefined;
  #calls: PendingCalls | undefined;
  /** While held, the end of `maxHold`. Once lost, the end of the margin. */
  #cancelTimer: Cancel | undefined;
  #grantReleased: Promise<boolean> | undefined;

  constructor(
    runtime: Runtime,
    subject: EventSubject,
    grant: Grant,
    { isScoped, isPermit, claim }: HoldKind,
  ) {
    this.name = subject.name;
    this.claim = claim;
    this.#mode = subject.mode;
    this.#runtime = runtime;
    this.#subject = subject;
    this.#grant = grant;
    this.#isScoped = isScoped;
    this.#isPermit = isPermit;
    this.#since = runtime.clock.now();
    this.#registration = runtime.registerHold(this);
    this.#watching = grant.liveness.watch(this);
    // Either can have happened while the grant was on its way here.
    if (this.#isHeldAt(this.#since) && runtime.closed) this.shutDown(runtime.closed);
  }

  get mode(): Mode {
    return this.#mode;
  }

  get signal(): AbortSignal {
    this.isHeld();
    return this.controller.signal;
  }

  get wanted(): AbortSignal {
    if (!this.#waiterWatch) {
      const runtime = this.#runtime;
      needInspection(runtime, 'held.wanted', this.#grant.whyWaitersAreHidden);
      const resource = runtime.resource(this.name, this.#isPermit ? 'sem' : 'lock');
      this.#waiterWatch = new WaiterWatch(runtime, resource, () => this.#converting);
      if (!this.isHeld()) this.#waiterWatch.stop();
    }
    return this.#waiterWatch.signal;
  }

  get expires(): Date | undefined {
    const { remainingMs } = this.#grant.liveness;
    return remainingMs === undefined ? undefined : new Date(Date.now() + remainingMs);
  }

  get root(): Hold {
    return this;
  }

  get loss(): LockError | undefined {
    return this.#state.is === 'lost' ? this.#state.error : undefined;
  }

  isHeld(): boolean {
    return this.#isHeldAt(this.#runtime.clock.now());
  }

  async fence(): Promise<number> {
    this.#runtime.need('fence');
    this.#expectHeld();
    if (this.#mode !== 'exclusive') {
      throw invalid(
        `only an exclusive hold has a fencing token, and ${showName(this.name)} is held as ${this.#mode}`,
      );
    }
    this.#token ??= this.#drawToken();
    return this.#token;
  }

  async renew(lease?: Duration): Promise<void> {
    const leaseMs = readLease(lease);
    if (leaseMs !== undefined) this.#runtime.settings.marginFor(leaseMs);
    this.#expectHeld();
    await this.#confirmed(() => this.#grant.renew(leaseMs));
  }

  async setNote(text: string): Promise<void> {
    const note = checkText(text, 'note', 1024);
    needInspection(this.#runtime, 'setNote', this.#grant.setNote ? undefined : NOTE_IS_FIXED);
    this.#expectHeld();
    await this.#confirmed(async () => this.#grant.setNote?.(note));
  }

  async convert(mode: Mode, options?: WaitOptions): Promise<void> {
    const settings = readWaitOptions(checkOptions(options, WAIT_OPTIONS), Infinity);
    this.#checkConversion(checkMode(mode));
    settings.signal?.throwIfAborted();
    this.#converting = true;
    try {
      // Passing through a mode that covers both keeps the old one if the conversion fails.
      if (!covers(this.#mode, mode)) await this.#upgrade(join(this.#mode, mode), settings);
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
    this.#transition({ is: 'detached' });
    this.#runtime.unregister(this.#registration);
    this.#report({ type: 'detached', heldMs: this.#heldMs() });
    return `${this.#isPermit ? PERMIT_ID_PREFIX : ''}${id}`;
  }

  release(): Promise<boolean> {
    return this.#state.is === 'detached' ? Promise.resolve(false) : this.finish().then((loss) => !loss);
  }

  /** `await using` reads this at the declaration, which is how `close()` learns of a block to wait for. */
  get [Symbol.asyncDispose](): () => Promise<void> {
    this.markScoped();
    return async () => {
      const loss = await this.finish();
      if (loss) throw loss;
    };
  }

  /** Releases, and returns the error if the lock had been lost. */
  finish(): Promise<LockError | undefined> {
    const now = this.#runtime.clock.now();
    if (this.#isHeldAt(now)) this.#transition({ is: 'released' });
    const state = this.#state;
    if (state.is === 'released') {
      state.loss ??= this.#release(now);
      return state.loss;
    }
    return state.is === 'lost' ? this.#releaseLost(state.error, now) : Promise.resolve(undefined);
  }

  markScoped(): void {
    this.#isScoped = true;
  }

  /** Ends the hold, as a loss, `maxHoldMs` from now. */
  limitTo(maxHoldMs: number): void {
    if (maxHoldMs === Infinity || this.#state !== HELD) return;
    const { clock } = this.#runtime;
    this.#maxHold = { lengthMs: maxHoldMs, endsAt: clock.now() + maxHoldMs };
    this.#cancelTimer = clock.at(this.#maxHold.endsAt, () => this.isHeld());
  }

  belongsTo(runtime: Runtime): boolean {
    return runtime === this.#runtime;
  }

  shutDown(reason: LockError): void {
    this.controller.abort(reason);
    if (!this.#isScoped) this.#runtime.background(this.release());
  }

  lost({ reason, cause }: Loss, marginMs = this.#grant.liveness.marginMs): void {
    if (this.#state.is !== 'held') return;
    const error = lossError(this.name, reason, cause);
    this.#transition({ is: 'lost', error });
    // The server may still have the lock, but the work gets its margin to stop before anybody else is granted.
    this.#cancelTimer = this.#runtime.clock.after(marginMs, () => {
      this.#runtime.background(this.#releaseGrant());
      if (!this.#isScoped) this.#runtime.unregister(this.#registration);
    });
    this.#report({ type: 'lost', heldMs: this.#heldMs(), error });
    this.controller.abort(error);
  }

  renewalFailed(error: unknown): void {
    this.#report({ type: 'renewal-failed', error });
  }

  #isHeldAt(now: number): boolean {
    if (this.#state !== HELD) return false;
    const { liveness } = this.#grant;
    const loss = liveness.check(now);
    if (loss) this.lost(loss);
    else if (this.#maxHold && now >= this.#maxHold.endsAt) {
      const { lengthMs } = this.#maxHold;
      const marginMs = Math.min(liveness.marginMs || UNLEASED_MARGIN_MS, lengthMs / 10);
      this.lost({ reason: `it reached its maxHold of ${formatMs(lengthMs)}` }, marginMs);
    }
    return this.#state === HELD;
  }

  #transition(state: State): void {
    this.#state = state;
    this.#cancelTimer?.();
    this.#watching.leave();
    this.#waiterWatch?.stop();
    this.#calls?.failAll(this.#whyNotHeld());
  }

  async #release(now: number): Promise<LockError | undefined> {
    const runtime = this.#runtime;
    const lapsesAt = now + (this.#grant.liveness.remainingMs ?? Infinity);
    const outcome = await awaitRelease(runtime, this.#releaseGrant(), now, lapsesAt);
    const loss = reportRelease(runtime, this.#subject, outcome, this.#since, now);
    runtime.unregister(this.#registration);
    const nextTurn = runtime.clock.yieldIfStarving(now);
    if (nextTurn) await nextTurn;
    return loss;
  }

  /** The work has stopped, so the rest of the margin protects nothing. */
  async #releaseLost(loss: LockError, now: number): Promise<LockError> {
    await awaitRelease(this.#runtime, this.#releaseGrant(), now, now + LOST_RELEASE_LIMIT_MS);
    this.#runtime.unregister(this.#registration);
    return loss;
  }

  /** Calls `Grant.release` once, and not while an upgrade is pending. */
  #releaseGrant(): Promise<boolean> {
    this.#cancelTimer?.();
    try {
      this.#grantReleased ??=
        this.#upgradeSettled?.then(() => this.#grant.release()) ?? this.#grant.release();
    } catch (error) {
      this.#grantReleased = Promise.reject(error);
    }
    return this.#grantReleased;
  }

  #drawToken(): Promise<number> {
    const drawn: Promise<number> = this.#confirmed(() => this.#grant.fence()).then(
      (token) => {
        if (this.#token === drawn) return token;
        // The token may have been drawn after the next exclusive holder's.
        throw invalid(`${showName(this.name)} was downgraded while its token was being drawn`);
      },
      (error: unknown) => {
        if (this.#token === drawn) this.#token = undefined;
        throw error;
      },
    );
    return drawn;
  }

  #checkConversion(to: Mode): void {
    this.#expectHeld();
    if (this.#isPermit) throw invalid("a semaphore's permits have no mode to convert");
    if (this.#converting) throw invalid(`${showName(this.name)} is already converting`);
    if (to === this.#mode || (this.#mode === 'update' && to === 'exclusive')) return;
    this.#runtime.need('convert');
  }

  #upgrade(to: Mode, settings: WaitSettings): Promise<void> {
    const from = this.#mode;
    const previous = this.#upgradeSettled;
    const { claim } = this;
    return this.#runtime.waiting({ ...settings, isHolder: true }, async (wait) => {
      if (claim) this.#runtime.deadlocks?.watch(wait, { claim: { ...claim, mode: to }, upgrading: this });
      const attempt = async (): Promise<true | null> => {
        await previous;
        return (await this.#grant.upgrade(to, wait)) || null;
      };
      const outcome = wait.race(attempt, () => this.#grant.downgrade(from));
      this.#upgradeSettled = wait.settled ?? previous;
      if (!(await this.#whileHeld(outcome, (reason) => wait.abandon(reason)))) {
        const message = `timed out after ${formatMs(settings.timeoutMs)} converting ${showName(this.name)} to ${to}`;
        throw new LockError('TIMEOUT', message, { lockName: this.name, holder: wait.holder });
      }
      this.#mode = to;
    });
  }

  /** Takes effect locally first, and cannot fail: the server may apply a request that it never answers. */
  async #downgrade(to: Mode): Promise<void> {
    this.#mode = to;
    this.#token = undefined;
    await this.#confirmed(async () => {
      await this.#upgradeSettled;
      await this.#grant.downgrade(to).catch(ignore);
    });
  }

  /** Retries `request` a few times, and accepts its answer only while the lock is held. */
  #confirmed<T>(request: () => Promise<T>): Promise<T> {
    const { clock } = this.#runtime;
    const shouldRetry = (failures: number): boolean => failures <= QUICK_RETRIES && this.isHeld();
    return keepAlive.during(this.#whileHeld(withRetries(clock, request, shouldRetry)));
  }

  /** Settles as `answer` does if the lock is still held then, and rejects as soon as the hold ends. */
  #whileHeld<T>(answer: Promise<T>, cancel?: (reason: unknown) => void): Promise<T> {
    this.#calls ??= new PendingCalls();
    return this.#calls.track(answer, cancel).finally(() => this.#expectHeld());
  }

  #expectHeld(): void {
    if (!this.isHeld()) throw this.#whyNotHeld();
  }

  #whyNotHeld(): LockError {
    const state = this.#state;
    if (state.is === 'lost') return state.error;
    return this.#runtime.closed ?? invalid(`lock ${showName(this.name)} has been ${state.is}`);
  }

  #heldMs(): number {
    return this.#runtime.clock.now() - this.#since;
  }

  #report(detail: EventDetail): void {
    this.#runtime.events.emit(this.#subject, detail);
  }
}

bindOnRead(Hold, HELD_METHODS);
