import type { Context } from '../../core/contracts.ts';
import { formatMs } from '../../core/duration.ts';
import { LockError, transientError } from '../../core/errors.ts';
import { Lease, Liveness } from '../../core/liveness.ts';
import { REQUEST_TIMEOUT_MS } from '../../core/retry.ts';
import type { Cancel } from '../../util/clock.ts';
import { ignore, messageOf } from '../../util/errors.ts';
import type { SessionAdapter } from './adapter.ts';
import { borrowedSession } from './borrowed.ts';
import { Pipeline } from './pipeline.ts';

const PING_MS = 5000;
/** Where there is no lease, a request unanswered for this long is a loss. */
const SILENCE_LIMIT_MS = 30_000;
const IDLE_LIMIT_MS = 10_000;

/** A session's life: it is watched while it has holds, and closed when it has had no use for a while. */
export class Connection {
  readonly leaseMs: number | undefined;
  readonly pipeline: Pipeline;
  /** The holds and attempts that have a share in it. */
  users = 0;
  /** Kept for one user, who may therefore block it. */
  isPrivate = false;

  readonly #context: Context;
  readonly #beatMs: number;
  readonly #onRetired: () => void;
  readonly #closing = new AbortController();
  #liveness = new Liveness();
  #holds = 0;
  #idleMs = 0;
  #cancelBeat: Cancel;

  /** `onRetired` is called when it can take no new holds. */
  constructor(adapter: SessionAdapter, context: Context, leaseMs: number | undefined, onRetired: () => void) {
    this.leaseMs = leaseMs;
    this.#context = context;
    this.#onRetired = onRetired;
    this.#beatMs = Math.min(adapter.timing?.pingMs ?? PING_MS, (leaseMs ?? Infinity) / 4);
    this.#cancelBeat = context.clock.after(this.#beatMs, this.#beat);
    const onLost = (cause: unknown): void => this.end(cause);
    const { borrowedClient } = adapter;
    const opening = adapter
      .connect({ leaseMs, onLost, signal: this.#closing.signal })
      .then((session) => (borrowedClient ? borrowedSession(borrowedClient, session) : session));
    this.pipeline = new Pipeline(context.clock, opening, onLost);
  }

  get liveness(): Liveness {
    return this.#liveness;
  }

  /** Counts a hold that was won by a request sent at `sentAt`. A promise comes back only if that is too long ago. */
  addHold(sentAt: number): Promise<void> | undefined {
    if (this.#isFresh(sentAt)) return void this.#addHold(sentAt);
    const pingedAt = this.#context.clock.now();
    return this.ping().then(() => {
      if (!this.#isFresh(pingedAt))
        throw transientError('the server answers too slowly for so short a lease');
      this.#addHold(pingedAt);
    });
  }

  removeHold(): void {
    if (--this.#holds > 0) return;
    // A lapsed lease has kept its socket until now, since closing it would have cut the holders' margin short.
    if (this.#liveness.check()) this.end('its lease ran out');
    else if (this.#liveness instanceof Lease) {
      this.#liveness.stop();
      this.#liveness = new Liveness();
    }
  }

  ping(): Promise<void> {
    return this.pipeline.call(async (session) => {
      if ((await session.ping()) !== session.id) this.end('a proxy or the driver replaced it with another');
    });
  }

  /** Confirms the holds with the server. */
  renew(): Promise<void> {
    return this.#liveness instanceof Lease ? this.#liveness.renew() : this.ping();
  }

  end(cause: unknown): void {
    this.#context.background(this.close(cause));
  }

  close(cause: unknown = 'it was closed'): Promise<void> {
    this.#cancelBeat();
    if (!this.pipeline.isOpen) this.#closing.abort();
    this.#onRetired();
    const detail = typeof cause === 'string' ? undefined : cause;
    this.#liveness.lose(`its session ended: ${messageOf(cause)}`, detail);
    return this.pipeline.close(
      cause instanceof LockError
        ? cause
        : transientError(`the session ended${detail ? '' : `: ${cause}`}`, detail),
    );
  }

  #isFresh(sentAt: number): boolean {
    return this.leaseMs === undefined || Lease.isFresh(this.#context, this.leaseMs, sentAt);
  }

  #addHold(confirmedAt: number): void {
    const loss = this.#liveness.check();
    if (loss) throw transientError(`the lock was lost as it was granted: ${loss.reason}`);
    this.#idleMs = 0;
    if (this.#holds++ > 0 || this.leaseMs === undefined) return;
    const extend = (): Promise<boolean> => this.ping().then(() => true);
    this.#liveness = new Lease(this.#context, this.leaseMs, confirmedAt, extend);
    this.#liveness.watch({ lost: this.#onRetired });
  }

  /** Time is counted in beats, so that a blocked event loop, however long, counts as one. */
  readonly #beat = (): void => {
    this.#cancelBeat = this.#context.clock.after(this.#beatMs, this.#beat);
    if (this.pipeline.isBusy) {
      const limitMs = this.#holds === 0 ? REQUEST_TIMEOUT_MS : SILENCE_LIMIT_MS;
      const isLeased = this.#liveness instanceof Lease;
      if (this.pipeline.addSilence(this.#beatMs) > limitMs && !isLeased)
        this.end(`the server gave no answer for ${formatMs(limitMs)}`);
    } else if (this.users === 0) {
      this.#idleMs += this.#beatMs;
      if (this.#idleMs >= Math.min(IDLE_LIMIT_MS, (this.leaseMs ?? Infinity) * 0.75)) this.end('it was idle');
    } else if (this.leaseMs === undefined) {
      this.ping().catch(ignore);
    }
  };
}
