import type { Claim } from '../../core/contracts.ts';
import { invalid, permanentError, transientError } from '../../core/errors.ts';
import { DEFAULT_LEASE_MS, Lease } from '../../core/liveness.ts';
import { showName } from '../../core/names.ts';
import { AGAIN, blocked, type PollResult } from '../../core/poll.ts';
import type { Wait } from '../../core/wait.ts';
import type { Cancel, Clock } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import type { Call, Caller } from './call.ts';
import { LONGEST_PAUSE_MS } from './congestion.ts';
import type { EngineContext } from './context.ts';
import { LeaseGrant } from './grant.ts';
import { LeaseHandle } from './handle.ts';
import type { Answer, BlockedAnswer, Label, Notice, Request } from './messages.ts';
import type { Subscriber } from './notifications.ts';
import { PollSchedule } from './polling.ts';
import { unexpected } from './protocol.ts';

/** How long the next local waiter is kept back while this one's entry is removed. */
const WITHDRAWAL_MS = 250;
/** A dead waiter is still granted the lock, and blocks it for the rest of its lease. So that lease is short. */
const LONGEST_WAITING_LEASE_MS = 30_000;

/** A request to acquire that the server has confirmed. The hold's lease counts from it. */
interface Refresh {
  readonly sequence: number;
  readonly sentAt: number;
}

/**
 * One acquisition, from its first request until it is granted or withdrawn.
 *
 * A lease that is longer than a waiter may have is asked for without joining the queue. If the lock is busy, the
 * attempt queues with a short lease, and asks for the long one again once it has been granted.
 */
export class AcquireAttempt implements Subscriber, Caller {
  readonly #handle: LeaseHandle;
  readonly #claim: Claim;
  readonly #wait: Wait;
  readonly #wakeUpsAtStart: number;
  /** The lease that the next request asks for. */
  #leaseMs: number;
  #confirmed: Refresh | undefined;
  /** The latest notice since the last request was made. */
  #notice: Notice | undefined;
  /** Pauses for several holders can follow one another, so the attempt waits for only one. */
  #deferrableUntil: number | undefined;
  #schedule: PollSchedule | undefined;
  #stopWatching: Cancel | undefined;

  constructor(engine: EngineContext, claim: Claim, wait: Wait) {
    this.#leaseMs = claim.leaseMs ?? DEFAULT_LEASE_MS;
    this.#handle = new LeaseHandle(engine, claim.resource, this.#leaseMs);
    this.#claim = claim;
    this.#wait = wait;
    this.#wakeUpsAtStart = engine.router.wakeUps;
  }

  /** Most locks are free, so the polling loop starts only if the first answer is not a grant. */
  run(): Promise<LeaseGrant | null> {
    if (this.#wait.abandoned) return Promise.resolve(null);
    this.#handle.subscribe(this);
    const call = this.#send();
    const keepTrying = (): Promise<LeaseGrant | null> => this.#poll(call);
    return call.answer.then(
      ({ is }) => (is === 'held' && this.#grant(call.sentAt)) || keepTrying(),
      keepTrying,
    );
  }

  isWanted(): boolean {
    return !this.#wait.abandoned && !this.#handle.isClosed;
  }

  onNotice(notice: Notice): void {
    this.#notice = notice;
    this.#wait.wake();
  }

  async #poll(first: Call): Promise<LeaseGrant | null> {
    let attempts = 0;
    let grant: LeaseGrant | null = null;
    try {
      grant = await this.#wait.poll(() => (attempts++ === 0 ? this.#awaitAnswer(first) : this.#attempt()));
      return grant;
    } finally {
      this.#stopWatching?.();
      if (!grant) await this.#withdraw();
    }
  }

  /** Refreshes the entry if that is due. Otherwise it only checks, which on most stores needs no write. */
  #attempt(): PollResult<LeaseGrant> | Promise<PollResult<LeaseGrant>> {
    // A release hands the lock over, so a notice about the latest refresh saves a request.
    const isHandedOver = this.#notice?.is === 'granted' && this.#notice.beat === this.#confirmed?.sequence;
    const handedOver = isHandedOver && this.#onGranted();
    if (handedOver) return handedOver;
    if (!this.isWanted()) return AGAIN;

    const lastRefresh = this.#refreshInMs() > 0 ? this.#confirmed : undefined;
    return this.#awaitAnswer(this.#send(lastRefresh && { op: 'check', id: this.#handle.id }), lastRefresh);
  }

  #send(request = this.#request(this.#handle.nextSequence())): Call {
    this.#confirmed = undefined;
    this.#notice = undefined;
    const call = this.#handle.send(request, this);
    this.#wait.interruptIfAbandoned(call);
    return call;
  }

  /** An answer confirms the call itself if it is a refresh, and otherwise the `lastRefresh` before it. */
  async #awaitAnswer(call: Call, lastRefresh?: Refresh): Promise<PollResult<LeaseGrant>> {
    const answer = await call.answer;
    const { request, sentAt } = call;
    if (isDeferred(answer)) this.#deferrableUntil ??= this.#clock.now() + LONGEST_PAUSE_MS;
    if (answer.is === 'deferred') await this.#clock.sleep(answer.retryInMs);
    if (answer.is === 'held' || answer.is === 'waiting')
      this.#confirmed = request.op === 'acquire' ? { sequence: request.beat, sentAt } : lastRefresh;
    return this.#onAnswer(answer);
  }

  #request(beat: number): Request {
    const { id } = this.#handle;
    const { mode, permits, limit, resize, note } = this.#claim;
    const { owner, process } = this.#label;
    const { over, isTry } = this.#wait;
    const leaseMs = this.#leaseMs;
    const wait = !over && leaseMs <= LONGEST_WAITING_LEASE_MS;
    return {
      op: 'acquire',
      id,
      beat,
      mode,
      permits,
      limit,
      resize,
      leaseMs,
      wait,
      isTry,
      isDeferrable: this.#deferrableUntil === undefined || this.#clock.now() < this.#deferrableUntil,
      note,
      owner,
      process,
    };
  }

  get #clock(): Clock {
    return this.#handle.engine.context.clock;
  }

  get #label(): Label {
    const { label, context } = this.#handle.engine;
    const { owner } = this.#claim;
    return owner === undefined
      ? label
      : { owner, process: owner === context.process ? undefined : context.process };
  }

  #onAnswer(answer: Answer): PollResult<LeaseGrant> {
    const { resource, limit } = this.#claim;
    switch (answer.is) {
      case 'held': {
        const granted = this.#onGranted();
        if (granted) return granted;
        this.#confirmed = undefined;
        throw transientError('the lock was granted, but its lease had run low by the time the answer came');
      }
      case 'waiting':
      case 'busy':
        return this.#onBlocked(answer);
      case 'deferred':
      case 'gone':
        return AGAIN;
      case 'mismatch':
        throw invalid(
          `semaphore ${showName(resource.name)} is in use with a limit of ${answer.limit}, not ${limit}; pass resize: true to change it`,
        );
      case 'full':
        throw permanentError(
          `the record of ${showName(resource.name)} is full, with ${answer.holders} holders: use shorter notes, or spread the holders over several names`,
        );
      default:
        throw unexpected(answer);
    }
  }

  #onGranted(): LeaseGrant | typeof AGAIN | undefined {
    const { leaseMs } = this.#handle;
    if (this.#leaseMs >= leaseMs) return this.#grant(this.#confirmed?.sentAt ?? -Infinity);
    this.#setLease(leaseMs);
    return AGAIN;
  }

  /** Returns nothing if the hold has been evicted, or too little of its lease is left to hand to a caller. */
  #grant(confirmedAt: number): LeaseGrant | undefined {
    const handle = this.#handle;
    if (this.#notice?.is === 'evicted') return undefined;
    if (!Lease.isFresh(handle.engine.leaseContext, handle.leaseMs, confirmedAt)) return undefined;
    return new LeaseGrant(handle, this.#claim.mode, confirmedAt);
  }

  #onBlocked(answer: BlockedAnswer): PollResult<never> {
    const { engine, resource } = this.#handle;
    const wait = this.#wait;
    if (wait.over) return blocked(0, answer.holder);
    if (this.#leaseMs > LONGEST_WAITING_LEASE_MS && engine.protocol.hasQueue !== false) {
      this.#setLease(LONGEST_WAITING_LEASE_MS);
      return AGAIN;
    }
    this.#stopWatching ??= engine.router.watch(resource.key, wait, this.#wakeUpsAtStart);
    this.#schedule ??= new PollSchedule(engine);
    const limitMs = this.#confirmed ? this.#refreshInMs() : Infinity;
    return blocked(this.#schedule.sleepMs(answer, limitMs), answer.holder);
  }

  #setLease(leaseMs: number): void {
    this.#leaseMs = leaseMs;
    this.#confirmed = undefined;
  }

  #refreshInMs(): number {
    return this.#confirmed ? this.#confirmed.sentAt + this.#leaseMs / 3 - this.#clock.now() : 0;
  }

  async #withdraw(): Promise<void> {
    const { engine, mayHaveEntry } = this.#handle;
    this.#handle.unsubscribe();
    if (!mayHaveEntry) return;
    const removed = this.#handle.close().then(ignore, ignore);
    engine.context.background(removed);
    await engine.context.clock.within(WITHDRAWAL_MS, removed, ignore);
  }
}

function isDeferred(answer: Answer): boolean {
  return answer.is === 'deferred' || (answer.is === 'busy' && answer.isPaused === true);
}
