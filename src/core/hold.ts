import type { Cancel } from '../util/clock.ts';
import { LazyAbortController } from '../util/lazy-abort.ts';
import type { ListNode } from '../util/linked-list.ts';
import { needInspection } from './capabilities.ts';
import type { Claim, Grant } from './contracts.ts';
import { type Duration, formatMs } from './duration.ts';
import { invalid, type LockError } from './errors.ts';
import { HoldRequests } from './hold-requests.ts';
import type { LivenessWatcher, Loss } from './liveness.ts';
import type { Mode } from './modes.ts';
import { type Name, showName } from './names.ts';
import { awaitRelease, lossError, reportRelease } from './release.ts';
import type { Closeable, Runtime } from './runtime.ts';
import type { EventDetail, EventSubject, Held, WaitOptions } from './types.ts';
import { WaiterWatch } from './wanted.ts';

/** How long a release is awaited after a loss, when the server has probably gone. */
const LOST_RELEASE_LIMIT_MS = 100;
/** The longest that work gets to stop at `maxHold`, where no lease sets a margin. */
const UNLEASED_MARGIN_MS = 3000;

/** Marks a detached id as a semaphore's, since `detached()` is given only a name. */
export const PERMIT_ID_PREFIX = 'sem-';

/** For `run(({ fence }) => …)`. Spelt out, since `bindMethods` is too slow and too large to use for every hold. */
export function bindHeldMethods(held: Held): void {
  held.isHeld = held.isHeld.bind(held);
  held.fence = held.fence.bind(held);
  held.renew = held.renew.bind(held);
  held.setNote = held.setNote.bind(held);
  held.convert = held.convert.bind(held);
  held.detach = held.detach.bind(held);
  held.release = held.release.bind(held);
}

/** `held` leads to any of the others, and they are final. */
type State =
  | { readonly is: 'held' }
  | { readonly is: 'lost'; readonly error: LockError }
  | { readonly is: 'released'; loss?: Promise<LockError | undefined> }
  | { readonly is: 'detached' };

const HELD: State = { is: 'held' };

interface HoldKind {
  /** Whether a callback or an `await using` block works under it. If so, `close()` waits instead of releasing it. */
  readonly isScoped: boolean;
  readonly isPermit: boolean;
  /** Absent for a resumed hold. */
  readonly claim?: Claim;
}

/** The state machine behind `Held`. */
export class Hold implements Held, Closeable, LivenessWatcher {
  readonly name: Name;
  readonly claim: Claim | undefined;
  readonly isPermit: boolean;
  /** Only a `NestedHold` has one. */
  declare readonly enclosing: undefined;
  readonly controller = new LazyAbortController();
  readonly #runtime: Runtime;
  readonly #subject: EventSubject;
  readonly #grant: Grant;
  readonly #since: number;
  readonly #registration: ListNode;
  readonly #watching: ListNode;
  #state = HELD;
  #isScoped: boolean;
  #maxHold: { readonly lengthMs: number; readonly endsAt: number } | undefined;
  #madeRequests: HoldRequests | undefined;
  #waiterWatch: WaiterWatch | undefined;
  /** While held, the end of `maxHold`. Once lost, the end of the margin. */
  #cancelTimer: Cancel | undefined;
  #grantReleased: Promise<boolean> | undefined;

  constructor(
    runtime: Runtime,
    subject: EventSubject,
    grant: Grant,
    { isScoped, isPermit, claim }: HoldKind,
  ) {
    bindHeldMethods(this);
    this.name = subject.name;
    this.claim = claim;
    this.#runtime = runtime;
    this.#subject = subject;
    this.#grant = grant;
    this.#isScoped = isScoped;
    this.isPermit = isPermit;
    this.#since = runtime.clock.now();
    this.#registration = runtime.registerHold(this);
    this.#watching = grant.liveness.watch(this);
    // Either can have happened while the grant was on its way here.
    if (this.#isHeldAt(this.#since) && runtime.closed) this.shutDown(runtime.closed);
  }

  get mode(): Mode {
    return this.#madeRequests?.mode ?? this.#subject.mode;
  }

  get signal(): AbortSignal {
    this.isHeld();
    return this.controller.signal;
  }

  get wanted(): AbortSignal {
    if (!this.#waiterWatch) {
      const runtime = this.#runtime;
      needInspection(runtime, 'held.wanted', this.#grant.whyWaitersAreHidden);
      const resource = runtime.resource(this.name, this.isPermit ? 'sem' : 'lock');
      this.#waiterWatch = new WaiterWatch(runtime, resource, () => this.#requests.isConverting);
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

  fence(): Promise<number> {
    return this.#requests.fence();
  }

  renew(lease?: Duration): Promise<void> {
    return this.#requests.renew(lease);
  }

  setNote(text: string): Promise<void> {
    return this.#requests.setNote(text);
  }

  convert(mode: Mode, options?: WaitOptions): Promise<void> {
    return this.#requests.convert(mode, options);
  }

  detach(): string {
    this.#runtime.need('detach');
    this.expectHeld();
    if (this.#madeRequests?.isConverting) throw invalid('a hold cannot be detached while it is converting');
    const id = this.#grant.detach?.();
    this.#transition({ is: 'detached' });
    this.#runtime.unregister(this.#registration);
    this.#report({ type: 'detached', heldMs: this.#heldMs() });
    return `${this.isPermit ? PERMIT_ID_PREFIX : ''}${id}`;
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

  expectHeld(): void {
    if (!this.isHeld()) throw this.#whyNotHeld();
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
    this.#madeRequests?.failAll(this.#whyNotHeld());
  }

  #release(now: number): Promise<LockError | undefined> {
    const runtime = this.#runtime;
    const expiresAt = this.#grant.liveness.expiresAt(now);
    return awaitRelease(runtime, this.#releaseGrant(), now, expiresAt, (outcome) => {
      const loss = reportRelease(runtime, this.#subject, outcome, this.#since, now);
      runtime.unregister(this.#registration);
      return runtime.clock.yieldIfStarving(now)?.then(() => loss) ?? loss;
    });
  }

  /** The work has stopped, so the rest of the margin protects nothing. */
  #releaseLost(loss: LockError, now: number): Promise<LockError> {
    return awaitRelease(this.#runtime, this.#releaseGrant(), now, now + LOST_RELEASE_LIMIT_MS, () => {
      this.#runtime.unregister(this.#registration);
      return loss;
    });
  }

  /** Calls `Grant.release` once, and not while an upgrade is pending. */
  #releaseGrant(): Promise<boolean> {
    this.#cancelTimer?.();
    try {
      this.#grantReleased ??=
        this.#madeRequests?.upgradeSettled?.then(() => this.#grant.release()) ?? this.#grant.release();
    } catch (error) {
      this.#grantReleased = Promise.reject(error);
    }
    return this.#grantReleased;
  }

  /** Made on first use: most holds ask the server for nothing but their release. */
  get #requests(): HoldRequests {
    this.#madeRequests ??= new HoldRequests(this.#runtime, this, this.#grant);
    return this.#madeRequests;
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
