import type { Context, Engine } from '../../core/contracts.ts';
import { transientError } from '../../core/errors.ts';
import type { Resource } from '../../core/names.ts';
import { conflictPauseMs } from '../../core/retry.ts';
import type { Change, Snapshot, Store, Stored, WriteResult } from '../../core/store.ts';
import { sweeper } from '../../core/sweeper.ts';
import type { ListedLock, LockState } from '../../core/types.ts';
import { decode, decodeListed, describe, encode } from './codec.ts';
import { isPausedForRenewal, mustYieldToHolder, queueLimit } from './congestion.ts';
import { leaseEngine } from './engine.ts';
import { type Guess, Guesses } from './guesses.ts';
import { Heartbeats } from './heartbeats.ts';
import {
  type Answer,
  type BlockedAnswer,
  type Entry,
  formatNotices,
  GONE,
  type LockRecord,
  type Request,
} from './messages.ts';
import type { Batch, BatchItem, BatchProtocol, Inbox } from './protocol.ts';
import { EMPTY, type Outcome, stepAll } from './step.ts';

/**
 * All that a back end needs for leases.
 * @experimental
 */
export interface LeaseStore extends Store {
  /** The default polling interval for a busy lock, while notifications are unavailable. */
  readonly pollMs?: number | undefined;
  /** The step in which the server's clock moves, if it is coarse. */
  readonly resolutionMs?: number | undefined;
  /** The largest lock record that the server takes, if that is under 1 MiB. A holder that would not fit is refused. */
  readonly maxRecordBytes?: number | undefined;
  /** Connects and checks the server. */
  ready(): Promise<void>;
  /** If the write is applied, a store that can push passes its `message`, or the start of it, to every `inbox.receive`. */
  write(
    key: string,
    version: string | undefined,
    change: Change & { message?: string },
  ): Promise<WriteResult>;
  /**
   * Called by a waiter before each sleep. Subscribes `inbox`, unless it is subscribed, and returns whether the
   * subscription is live. Call `inbox.nudge()` whenever that changes. A store that sees changes but carries no
   * messages calls `inbox.nudge(key)`.
   */
  listen?(inbox: Inbox): boolean;
}

/**
 * The lease engine on a store with conditional writes.
 * @experimental
 */
export function storeEngine(context: Context, store: LeaseStore): Engine {
  return leaseEngine(context, (inbox) => new StoreProtocol(context, store, inbox));
}

const MAX_RECORD_BYTES = 2 ** 20;
/** Room for the namespace, the name and the limit. */
const RECORD_HEADER_BYTES = 4096;
const MOST_CONFLICTS = 20;
const DELETION: Change = { body: undefined };
const RELEASED: readonly Answer[] = [{ is: 'released' }];

/** Reads or guesses a record, applies the rules to it, and writes it back if nobody else has written it meanwhile. */
export class StoreProtocol implements BatchProtocol<Guess> {
  readonly store: LeaseStore;
  readonly pollMs: number | undefined;
  readonly #context: Context;
  readonly #inbox: Inbox;
  readonly #guesses: Guesses;
  readonly #heartbeats: Heartbeats | undefined;
  readonly #sweep: (lifetimeMs: number) => void;
  readonly #maxEntryBytes: number;

  constructor(context: Context, store: LeaseStore, inbox: Inbox) {
    this.store = store;
    this.pollMs = store.pollMs;
    this.#context = context;
    this.#inbox = inbox;
    this.#guesses = new Guesses(context.clock, inbox.address);
    this.#heartbeats = store.maxClockSkewMs === undefined ? undefined : new Heartbeats(context.clock);
    this.#sweep = sweeper(store, context);
    this.#maxEntryBytes = Math.min(store.maxRecordBytes ?? Infinity, MAX_RECORD_BYTES) - RECORD_HEADER_BYTES;
  }

  ready(): Promise<void> {
    return this.store.ready();
  }

  applyAll(resource: Resource, batch: Batch<Guess>): Promise<readonly Answer[]> {
    const items = batch.items();
    const guess = this.#guesses.get(resource, items);
    const request = items.length === 1 ? items[0]?.request : undefined;
    if (request?.op !== 'release' || request.id !== guess?.onlyId)
      return this.#apply(resource, batch, items, guess, undefined);

    // Releasing a record's only entry deletes it, so the record need not be decoded.
    return this.store.write(resource.key, guess.stored?.version, DELETION).then(({ applied, current }) => {
      if (applied) {
        this.#guesses.forget(resource);
        return RELEASED;
      }
      batch.onRoundTrip();
      return this.#apply(resource, batch, items, undefined, current);
    });
  }

  /** Starts from `guess`, or from what the server has said is `known`, or else reads the record. */
  async #apply(
    resource: Resource,
    batch: Batch<Guess>,
    items: readonly BatchItem<Guess>[],
    guess: Snapshot | undefined,
    known: Snapshot | undefined,
  ): Promise<readonly Answer[]> {
    const { key } = resource;
    // The items that were in the batch when the snapshot was asked for. It may be out of date for the others.
    let early = items;
    let isReadingAgain = false;
    for (let conflicts = 0; items.length > 0; guess = undefined) {
      if (conflicts > MOST_CONFLICTS) throw transientError(`the record at ${key} kept changing under us`);
      if (!guess && !known) {
        early = items;
        known = await this.store.read(key);
        batch.onRoundTrip();
        if (!isReadingAgain) items = batch.items();
      }
      const snapshot = (guess ?? known) as Snapshot;
      const before = guess ? decodeOrEmpty(key, guess.stored) : this.#observe(key, snapshot);
      const requests = items.map(({ request }) => request);
      const remainingMs = this.#remainingMs(key, snapshot.now, requests.some(isOneShot));
      const outcome = stepAll(before, requests, snapshot.now, {
        remainingMs,
        maxBytes: this.#maxEntryBytes,
        maxWaiters: queueLimit(before, batch.roundTripMs()),
        isPaused: !this.store.isLocal && isPausedForRenewal(before, remainingMs, this.store.resolutionMs),
      });
      const { record, answers, notices } = outcome;
      // A guess carries the time of an earlier answer, so an expired holder could still seem to be in the way.
      const isUsable = (answer: Answer): boolean =>
        isSuccess(answer) || (isWaiting(answer) && this.#guesses.isRecent(resource));
      if (guess && (record === before || !answers.every(isUsable))) continue;
      // No write will show whether the snapshot is still current. Nobody joins the second read, so it is the last.
      isReadingAgain = record === before && hasLateVerdict(items, early, answers);
      if (isReadingAgain) {
        known = undefined;
        continue;
      }
      if (record === before || items.length === 0) {
        this.#guesses.remember(resource, items, before, snapshot);
        return withPositions(items, outcome);
      }

      // Only a refresh is put off here. A newcomer would lose its place to a later one.
      const isRefresh = notices.length === 0 && record.waiters.length <= before.waiters.length;
      if (
        isRefresh &&
        answers.every(isWaiting) &&
        mustYieldToHolder(before, batch.roundTripMs(), remainingMs)
      )
        return answers.map((answer) => ({ ...answer, is: 'busy' }));

      const { body, keepMs } = encode(resource, before, record);
      const message = notices.length > 0 ? formatNotices(notices) : undefined;
      const result = await this.store.write(key, snapshot.stored?.version, { body, keepMs, message });
      if (result.applied) {
        if (message) this.#inbox.receive(message);
        if (keepMs) this.#sweep(keepMs);
        this.#guesses.remember(resource, items, record, result.current);
        return withPositions(items, outcome);
      }

      batch.onRoundTrip();
      known = result.current;
      early = items;
      if (!guess && !this.store.isLocal) {
        // A holder goes on while its lease lasts, so that it is trying when the others pause for it.
        if (!requests.some((request, index) => isOwnRenewal(request) && answers[index] !== GONE)) conflicts++;
        // Holders retry at once, since everybody else is waiting for them.
        if (!requests.some(({ op }) => op === 'renew' || op === 'release')) {
          known = undefined;
          await this.#context.clock.sleep(conflictPauseMs(conflicts));
        }
      }
      items = batch.items();
    }
    return [];
  }

  listen(): boolean {
    return this.store.listen?.(this.#inbox) ?? false;
  }

  nextToken(): Promise<number> {
    return this.store.nextToken();
  }

  async inspect({ key }: Resource): Promise<LockState> {
    const snapshot = await this.store.read(key);
    return this.#describe(key, this.#observe(key, snapshot), snapshot.now);
  }

  async *list(allNamespaces?: boolean): AsyncIterable<ListedLock> {
    for (const prefix of ['lock.', 'sem.']) {
      for await (const { key, stored, now } of this.store.scan(prefix)) {
        const record = stored && decodeListed(this.#context.namespace, key, stored, allNamespaces);
        if (!record) continue;
        const state = this.#describe(key, record, now);
        const { name, namespace } = record;
        if (state.holders.length > 0 || state.waiters)
          yield { name, ...(allNamespaces && { namespace }), key, ...state };
      }
    }
  }

  close(): Promise<void> {
    return this.store.close();
  }

  /** Decodes a record that has just come from the server, and notes its heartbeats. */
  #observe(key: string, { stored }: Snapshot): LockRecord {
    const record = decodeOrEmpty(key, stored);
    this.#heartbeats?.observe(key, record);
    return record;
  }

  /** How long an entry has left. Without a server clock, only a caller that cannot watch heartbeats trusts its own. */
  #remainingMs(key: string, now: number, trustsClock: boolean): (entry: Entry) => number {
    const heartbeats = this.#heartbeats;
    const byClock = (entry: Entry): number => entry.expires + (this.store.maxClockSkewMs ?? 0) - now;
    if (!heartbeats) return byClock;
    return (entry) => Math.min(heartbeats.remainingMs(key, entry), trustsClock ? byClock(entry) : Infinity);
  }

  #describe(key: string, { limit, holders, waiters }: LockRecord, now: number): LockState {
    const remainingMs = this.#remainingMs(key, now, true);
    const isLive = (entry: Entry): boolean => remainingMs(entry) > 0;
    return describe({ limit, holders: holders.filter(isLive), waiters: waiters.filter(isLive) });
  }
}

/** Returns the answers with each waiter's position in the queue. */
function withPositions(items: readonly BatchItem<Guess>[], { record, answers }: Outcome): readonly Answer[] {
  if (!answers.some(isWaiting)) return answers;
  return items.map(({ request }, index) => {
    const answer = answers[index] as Answer;
    if (answer.is !== 'waiting' || request.op === 'evict') return answer;
    // A later request of the batch may have granted it the lock.
    return {
      ...answer,
      position: Math.max(
        record.waiters.findIndex(({ id }) => id === request.id),
        0,
      ),
    };
  });
}

/** Whether an item that joined after `early` has a final answer. A waiter looks again in any case. */
function hasLateVerdict(
  items: readonly BatchItem<Guess>[],
  early: readonly BatchItem<Guess>[],
  answers: readonly Answer[],
): boolean {
  const known = new Set(early);
  return items.some((item, index) => !known.has(item) && !isWaiting(answers[index] as Answer));
}

function decodeOrEmpty(key: string, stored: Stored | undefined): LockRecord {
  return stored ? decode(key, stored) : EMPTY;
}

function isSuccess({ is }: Answer): boolean {
  return is === 'held' || is === 'released';
}

function isWaiting(answer: Answer): answer is BlockedAnswer {
  return answer.is === 'waiting';
}

/** A renewal of a hold that is not detached. */
function isOwnRenewal(request: Request): boolean {
  return request.op === 'renew' && request.beat !== undefined;
}

/** A try, or the renewal of a detached hold. */
function isOneShot(request: Request): boolean {
  return request.op === 'acquire'
    ? request.isTry === true
    : request.op === 'renew' && request.beat === undefined;
}
