import type { Context } from '../../core/contracts.ts';
import { formatMs } from '../../core/duration.ts';
import { LockError, transientError } from '../../core/errors.ts';
import { Lease, Liveness } from '../../core/liveness.ts';
import { REQUEST_TIMEOUT_MS } from '../../core/retry.ts';
import type { Cancel } from '../../util/clock.ts';
import { ignore, messageOf } from '../../util/errors.ts';
import type { Session, SessionAdapter } from './adapter.ts';
import { borrowedSession } from './borrowed.ts';
import { Labeler } from './labels.ts';
import { Pipeline } from './pipeline.ts';

const TICK_MS = 1000;
const DEFAULT_PING_MS = 5000;
/** Where there is no lease, the holds are lost once a request has gone unanswered for this long. */
const SILENCE_LIMIT_MS = 30_000;
const IDLE_LIMIT_MS = 10_000;

export interface ConnectionOptions {
  readonly leaseMs: number | undefined;
  /** The closing of the connection whose place this one takes. */
  readonly after: Promise<void> | undefined;
  /** Called when it can take no new holds. */
  onRetired(): void;
  onConnectFailed(error: LockError): void;
}

/** One session, from opening to closing. A single timer pings it, labels it, and notices silence and idleness. */
export class Connection {
  readonly leaseMs: number | undefined;
  readonly pipeline: Pipeline;
  /** The locks and attempts that are using it. */
  users = 0;
  /** Whether it is kept for one user, who may therefore block it. */
  isDedicated = false;
  /** How long it has had no user. */
  idleMs = 0;

  readonly #context: Context;
  readonly #tickMs: number;
  readonly #pingMs: number;
  readonly #onRetired: () => void;
  readonly #connecting = new AbortController();
  #labeler: Labeler | undefined;
  #liveness = new Liveness();
  #holds = 0;
  #sincePingMs = 0;
  #isLabelStale = false;
  #cancelTick: Cancel;

  constructor(adapter: SessionAdapter, context: Context, options: ConnectionOptions) {
    this.leaseMs = options.leaseMs;
    this.#context = context;
    this.#onRetired = options.onRetired;
    this.#pingMs = adapter.timing?.pingMs ?? DEFAULT_PING_MS;
    this.#tickMs = Math.min(TICK_MS, this.#pingMs, (options.leaseMs ?? Infinity) / 4);
    this.#cancelTick = context.clock.after(this.#tickMs, this.#onTick);
    this.pipeline = new Pipeline(
      this.#connect(adapter, options),
      (cause) => this.end(cause),
      () => context.scheduler.noteProgress(),
    );
  }

  get liveness(): Liveness {
    return this.#liveness;
  }

  /** Absent if the server cannot show a label. */
  get labeler(): Labeler | undefined {
    return this.#labeler;
  }

  get hasHolds(): boolean {
    return this.#holds > 0;
  }

  /** Counts a lock won by a request sent at `sentAt`. Returns a promise only if the lease must be confirmed first. */
  addHold(sentAt: number): Promise<void> | undefined {
    if (this.#isFresh(sentAt)) return void this.#addHold(sentAt);
    const pingedAt = this.#context.clock.now();
    return this.pipeline.ping().then(() => {
      if (!this.#isFresh(pingedAt))
        throw transientError('the server answers too slowly for so short a lease');
      this.#addHold(pingedAt);
    });
  }

  removeHold(): void {
    if (--this.#holds > 0) return;
    // An expired lease has kept its socket until now, since closing it would have cut the holders' margin short.
    if (this.#liveness.check()) this.end('its lease ran out');
    else if (this.#liveness instanceof Lease) {
      this.#liveness.stop();
      this.#liveness = new Liveness();
    }
  }

  /** Confirms the holds with the server. */
  renew(): Promise<void> {
    return this.#liveness instanceof Lease ? this.#liveness.renew() : this.pipeline.ping();
  }

  /** Shows a changed note now, if its hold is in the label. */
  async relabel(): Promise<void> {
    if (this.#labeler?.update(this.#context.clock.now())) await this.pipeline.ping();
  }

  /** Runs a request that has nothing to do with locks. The server may show that in place of the label. */
  run<T>(request: (session: Session) => Promise<T>): Promise<T> {
    return this.pipeline.call(request).finally(() => {
      this.#isLabelStale = this.#labeler?.isEmpty === false;
    });
  }

  /** Closes it in the background. */
  end(cause: unknown): void {
    this.#context.background(this.close(cause));
  }

  close(cause: unknown = 'it was closed'): Promise<void> {
    this.#cancelTick();
    this.#onRetired();
    if (!this.pipeline.session) this.#connecting.abort();
    const detail = typeof cause === 'string' ? undefined : cause;
    this.#liveness.lose(`its session ended: ${messageOf(cause)}`, detail);
    return this.pipeline.close(
      cause instanceof LockError
        ? cause
        : transientError(`the session ended${detail ? '' : `: ${cause}`}`, detail),
    );
  }

  async #connect(adapter: SessionAdapter, options: ConnectionOptions): Promise<Session> {
    const { signal } = this.#connecting;
    if (options.after) await options.after;
    signal.throwIfAborted();
    const session = await adapter
      .connect({ leaseMs: this.leaseMs, signal, onLost: (cause) => this.end(cause) })
      .catch((error: LockError) => {
        options.onConnectFailed(error);
        throw error;
      });
    this.#labeler = session.label && new Labeler(session.label);
    return adapter.borrowedClient ? borrowedSession(adapter.borrowedClient, session) : session;
  }

  #isFresh(sentAt: number): boolean {
    return this.leaseMs === undefined || Lease.isFresh(this.#context, this.leaseMs, sentAt);
  }

  #addHold(confirmedAt: number): void {
    const loss = this.#liveness.check();
    if (loss) throw transientError(`the lock was lost as it was granted: ${loss.reason}`);
    if (this.#holds++ > 0 || this.leaseMs === undefined) return;
    const extend = (): Promise<boolean> => this.pipeline.ping().then(() => true);
    this.#liveness = new Lease(this.#context, this.leaseMs, confirmedAt, extend);
    this.#liveness.watch({ lost: this.#onRetired });
  }

  /** Time is counted in ticks, so that a blocked event loop, however long, counts as one. */
  readonly #onTick = (): void => {
    this.#cancelTick = this.#context.clock.after(this.#tickMs, this.#onTick);
    this.#sincePingMs += this.#tickMs;
    if (this.pipeline.isAwaitingServer) this.#countSilence();
    else if (this.users === 0) this.#countIdleness();
    if (this.#holds > 0 && !this.#liveness.check()) this.#pingIfDue();
  };

  #countSilence(): void {
    const { pipeline } = this;
    pipeline.silentMs = pipeline.session?.isQueuedBehindUser?.() ? 0 : pipeline.silentMs + this.#tickMs;
    const limitMs = this.#holds === 0 ? REQUEST_TIMEOUT_MS : SILENCE_LIMIT_MS;
    const { remainingMs } = this.#liveness;
    // A lease has its own deadline. Past that, a request must not wait for the holds to be released: one may be its own.
    if (remainingMs !== undefined) {
      if (remainingMs <= 0 && this.#liveness.check()) this.end('its lease ran out');
    } else if (pipeline.silentMs > limitMs) this.end(`the server gave no answer for ${formatMs(limitMs)}`);
  }

  #countIdleness(): void {
    this.idleMs += this.#tickMs;
    if (this.idleMs >= Math.min(IDLE_LIMIT_MS, (this.leaseMs ?? Infinity) * 0.75)) this.end('it was idle');
  }

  #pingIfDue(): void {
    const hasNewLabel = this.#labeler?.update(this.#context.clock.now()) || this.#isLabelStale;
    if (!hasNewLabel && (this.leaseMs !== undefined || this.#sincePingMs < this.#pingMs)) return;
    this.#sincePingMs = 0;
    this.#isLabelStale = false;
    this.pipeline.ping().catch(ignore);
  }
}
