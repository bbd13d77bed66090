import type { Context, Engine } from '../../core/contracts.ts';
import { transientError } from '../../core/errors.ts';
import type { Resource } from '../../core/names.ts';
import { conflictPauseMs } from '../../core/retry.ts';
import type { Change, Snapshot, Store, WriteResult } from '../../core/store.ts';
import { sweeper } from '../../core/sweeper.ts';
import type { ListedLock, LockState } from '../../core/types.ts';
import { ignore } from '../../util/errors.ts';
import { decode, describe, encode } from './codec.ts';
import { leaseEngine } from './engine.ts';
import { Heartbeats } from './heartbeats.ts';
import {
  type Answer,
  type Entry,
  formatNotices,
  type LockRecord,
  type Notice,
  type Request,
} from './messages.ts';
import type { Acquisition, Inbox, LeaseProtocol } from './protocol.ts';
import { EMPTY, step } from './step.ts';

/**
 * All that a back end needs for leases.
 * @experimental
 */
export interface LeaseStore extends Store {
  /** The default time between looks at a busy lock while nothing is pushed. */
  readonly pollMs?: number | undefined;
  /** Connects and checks the server. */
  ready(): Promise<void>;
  /** If the write is applied, a store that can push has every `inbox.receive` its `message`, or the start of it. */
  write(
    key: string,
    version: string | undefined,
    change: Change & { message?: string },
  ): Promise<WriteResult>;
  /** As `LeaseProtocol.listen`. A store that sees changes but carries no messages calls `inbox.nudge(key)`. */
  listen?(inbox: Inbox): boolean;
}

/**
 * The lease engine on a store with conditional writes.
 * @experimental
 */
export function storeEngine(context: Context, store: LeaseStore): Engine {
  return leaseEngine(context, (inbox) => new StoreProtocol(context, store, inbox));
}

const ABSENT: Snapshot = { stored: undefined, now: 0 };
const MOST_CONFLICTS = 20;
/** Requests for one key take turns, but not behind one that hangs: a renewal could not wait for that. */
const LONGEST_TURN_MS = 250;

type Memo = Acquisition<Snapshot> & { heardAt?: number; readonly hasLeft?: boolean };

interface Job {
  readonly request: Request;
  readonly memo: Memo;
  resolve(answer: Answer): void;
  reject(error: unknown): void;
}

/** Reads a record, takes it through `step`, and writes it back if nobody else has meanwhile. */
export class StoreProtocol implements LeaseProtocol<Snapshot> {
  readonly store: LeaseStore;
  readonly pollMs: number | undefined;
  readonly #context: Context;
  readonly #inbox: Inbox;
  readonly #heartbeats: Heartbeats | undefined;
  readonly #sweep: (lifetimeMs: number) => void;
  /** For each key with a turn under way, the requests that will share the next. */
  readonly #queued = new Map<string, Job[]>();

  constructor(context: Context, store: LeaseStore, inbox: Inbox) {
    this.store = store;
    this.pollMs = store.pollMs;
    this.#context = context;
    this.#inbox = inbox;
    this.#heartbeats = store.maxClockSkewMs === undefined ? undefined : new Heartbeats(context.clock);
    this.#sweep = sweeper(store, context);
  }

  ready(): Promise<void> {
    return this.store.ready();
  }

  apply(resource: Resource, request: Request, memo: Memo): Promise<Answer> {
    return new Promise((resolve, reject) => {
      const job = { request, memo, resolve, reject };
      const queued = this.#queued.get(resource.key);
      if (queued) queued.push(job);
      else void this.#takeTurns(resource, [job]);
    });
  }

  listen(): boolean {
    return this.store.listen?.(this.#inbox) ?? false;
  }

  nextToken(): Promise<number> {
    return this.store.nextToken();
  }

  async inspect({ key }: Resource): Promise<LockState> {
    const snapshot = await this.store.read(key);
    return this.#describe(key, this.#read(key, snapshot), snapshot.now);
  }

  async *list(): AsyncIterable<ListedLock> {
    for (const prefix of ['lock.', 'sem.']) {
      for await (const { key, stored, now } of this.store.scan(prefix)) {
        const record = stored && decode(key, stored);
        if (record?.namespace !== this.#context.namespace) continue;
        const state = this.#describe(key, record, now);
        if (state.holders.length > 0 || state.waiters) yield { name: record.name, key, ...state };
      }
    }
  }

  close(): Promise<void> {
    return this.store.close();
  }

  async #takeTurns(resource: Resource, first: Job[]): Promise<void> {
    for (let jobs = first; jobs.length > 0; ) {
      const batch = jobs;
      jobs = [];
      this.#queued.set(resource.key, jobs);
      const turn = this.#commit(resource, batch).catch((error: unknown) => {
        for (const job of batch) job.reject(error);
      });
      await this.#context.clock.within(LONGEST_TURN_MS, turn, ignore);
    }
    this.#queued.delete(resource.key);
  }

  async #commit(resource: Resource, jobs: readonly Job[]): Promise<void> {
    const { key } = resource;
    const hear = <T>(answer: T): T => {
      for (const { memo } of jobs) memo.heardAt = this.#context.clock.now();
      return answer;
    };
    // A guess saves the read: the conditional write shows whether it was right.
    let guess = guessSnapshot(jobs);
    let known: Snapshot | undefined;
    for (let conflicts = 0; conflicts <= MOST_CONFLICTS; guess = undefined) {
      const snapshot = guess ?? known ?? hear(await this.store.read(key));
      const before = guess ? (guess.stored ? decode(key, guess.stored) : EMPTY) : this.#read(key, snapshot);
      const { record, answers, notices } = this.#run(key, before, jobs, snapshot.now);
      // A guess has an old clock, by which a lapsed holder could still seem to be in the way.
      if (guess && (record === before || !answers.every(isSuccess))) continue;

      let current: Snapshot | undefined = snapshot;
      if (record !== before) {
        const change = encode(resource, before, record);
        const message = notices.length > 0 ? formatNotices(notices) : undefined;
        const result = hear(await this.store.write(key, snapshot.stored?.version, { ...change, message }));
        if (!result.applied) {
          known = result.current;
          if (guess || this.store.isLocal) continue;
          conflicts++;
          // Holders go again at once, since everybody else is waiting for them.
          if (jobs.some(({ request }) => request.op === 'renew' || request.op === 'release')) continue;
          known = undefined;
          await this.#context.clock.sleep(conflictPauseMs(conflicts));
          continue;
        }
        current = result.current;
        if (message) this.#inbox.receive(message);
        if (change.keepMs) this.#sweep(change.keepMs);
      }
      for (const [index, job] of jobs.entries()) {
        job.memo.state = current;
        job.resolve(answers[index] as Answer);
      }
      return;
    }
    throw transientError(`the record at ${key} kept changing under us`);
  }

  #run(key: string, before: LockRecord, jobs: readonly Job[], now: number): Batch {
    const batch: Batch = { record: before, answers: [], notices: [] };
    for (const { request, memo } of jobs) {
      // Its caller has given up, and the entry would only stand in the way until it was released again.
      if (request.op === 'acquire' && memo.hasLeft) {
        batch.answers.push({ is: 'gone' });
        continue;
      }
      const { record, answer, notices } = step(
        batch.record,
        request,
        now,
        this.#judge(key, now, isOneShot(request)),
      );
      batch.record = record;
      batch.answers.push(answer);
      batch.notices.push(...notices);
    }
    return batch;
  }

  #read(key: string, { stored }: Snapshot): LockRecord {
    const record = stored ? decode(key, stored) : EMPTY;
    this.#heartbeats?.see(key, record);
    return record;
  }

  /** How long an entry has left. Without a server clock, only a caller who cannot stay to watch trusts its own. */
  #judge(key: string, now: number, isOneShot: boolean): (entry: Entry) => number {
    const heartbeats = this.#heartbeats;
    const byClock = (entry: Entry): number => entry.expires + (this.store.maxClockSkewMs ?? 0) - now;
    if (!heartbeats) return byClock;
    return (entry) => Math.min(heartbeats.remainingMs(key, entry), isOneShot ? byClock(entry) : Infinity);
  }

  #describe(key: string, { limit, holders, waiters }: LockRecord, now: number): LockState {
    const remainingMs = this.#judge(key, now, true);
    const isLive = (entry: Entry): boolean => remainingMs(entry) > 0;
    return describe({ limit, holders: holders.filter(isLive), waiters: waiters.filter(isLive) });
  }
}

interface Batch {
  record: LockRecord;
  readonly answers: Answer[];
  readonly notices: Notice[];
}

/** The record as one of these acquisitions last saw it, or none at all for a newcomer. */
function guessSnapshot(jobs: readonly Job[]): Snapshot | undefined {
  const last = jobs.find(({ memo }) => memo.state)?.memo.state;
  return last ?? (jobs.every(({ request }) => request.op === 'acquire') ? ABSENT : undefined);
}

function isSuccess({ is }: Answer): boolean {
  return is === 'held' || is === 'released';
}

function isOneShot(request: Request): boolean {
  return request.op === 'acquire' ? !request.wait : request.op === 'renew' && request.beat === undefined;
}
