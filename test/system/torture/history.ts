// What a run records for the checker. Times are milliseconds on one monotonic clock that all processes share.
// A killed worker's last entries may be missing.

export interface Interval {
  from: number;
  to: number;
}

/** An interval in which a caller held a lock: `isHeld()` was true throughout. It is recorded again as it grows. */
export interface Hold extends Interval {
  type: 'hold';
  id: string;
  worker: string;
  name: string;
  mode: 'shared' | 'update' | 'exclusive' | 'permit';
  permits?: number;
  limit?: number;
  token?: number;
  requestedAt: number;
  /** The worker uses `linger`, so the server may have granted the lock before `requestedAt`. */
  mayBeReused?: boolean;
}

export interface Fault extends Interval {
  type: 'fault';
  kind: string;
  /** Absent for a fault of the server. */
  worker?: string;
  /** The server ended holds itself, so `isHeld()` may stay true for up to a lease. */
  endsHolds?: boolean;
  /** Although it is one worker's, it can hold up the others. */
  isShared?: boolean;
}

/** An increment that reached the fenced counter. */
export interface Write {
  type: 'write';
  name: string;
  value: number;
  accepted: boolean;
  at: number;
}

/** The callback of a re-entrant call. */
export interface NestedCall extends Interval {
  type: 'nested call';
  /** Identifies the callback that made the call. */
  parent: string;
  name: string;
  token?: number;
  outerToken?: number;
}

/** A wait for one lock inside the callback of another. It is recorded when it starts, and again with `to`. */
export interface NestedWait extends Interval {
  type: 'nested wait';
  id: string;
  worker: string;
  holds: string;
  wants: string;
  /** It ended with `DEADLOCK`. */
  isVictim?: boolean;
}

/** A holder with `maxStall` blocked its event loop for longer than a lease. */
export interface Stall extends Interval {
  type: 'stall';
  worker: string;
  name: string;
  maxStallMs: number;
  /** The longest that the machine kept this process waiting meanwhile. */
  lagMs: number;
  /** `false` for a session lock, which outlasts any stall. */
  hasLease: boolean;
  wasKept: boolean;
}

/** A call of `close({ drain })` while one caller held a lock. */
export interface Drain extends Interval {
  type: 'drain';
  worker: string;
  drainMs: number;
  graceMs: number;
  /** When `close()` aborted the holder's signal, if it did. */
  abortedAt?: number;
  /** Absent if the work was still running when `close()` returned. */
  workEndedAt?: number;
  /** The outcomes of a caller that was already waiting, of a new one, and of the holder's own re-entrant call. */
  outcomes: { waiter: string; newcomer: string; nested?: string };
}

/** A call of `once` that returned a result, which is the id of the call that did the work. */
export interface OnceResult extends Interval {
  type: 'once result';
  worker: string;
  name: string;
  result: string;
  /** Set if its status was `ran`. */
  workEndedAt?: number;
}

/** The work of `once` started. It is recorded again if the work throws. */
export interface OnceWork {
  type: 'once work';
  id: string;
  worker: string;
  name: string;
  requestedAt: number;
  at: number;
  wasHeld: boolean;
  hasThrown?: boolean;
}

/** Permits that the store granted at some moment of the interval. The start of a cooldown is one permit of one. */
export interface Grant extends Interval {
  type: 'grant';
  by: 'cooldown' | 'rate limiter';
  name: string;
  permits: number;
  limit: number;
  perMs: number;
  /** How far the store's times can be wrong. */
  clockErrorMs: number;
}

/** What a guarded value was at some moment of the interval. Each update adds one to `count`. */
export interface GuardedState extends Interval {
  type: 'guarded state';
  name: string;
  count: number;
  /** The id of the update that wrote it. */
  writer: string;
  version?: string;
  /** For an update with `ifVersion`: the count at that version. */
  expectedCount?: number;
}

/** An update of a guarded value failed with an error that promises that nothing was stored. */
export interface RejectedUpdate {
  type: 'rejected update';
  name: string;
  writer: string;
  outcome: string;
}

/** A lock outside `World.names` is about to be used, so the audit has to take it too. */
export interface ExtraName {
  type: 'extra name';
  name: string;
}

/** How one operation ended: `done`, `busy`, `aborted`, or the code of its error. */
export interface Outcome {
  type: 'outcome';
  kind: string;
  worker: string;
  outcome: string;
  at: number;
}

/** A violation that was seen directly, and needs no rule to find it. */
export interface Problem {
  type: 'problem';
  rule: 'unhandled error' | 'wrong outcome' | 'stuck' | 'left behind';
  message: string;
  at: number;
}

export type Entry =
  | Hold
  | Fault
  | Write
  | NestedCall
  | NestedWait
  | Stall
  | Drain
  | OnceResult
  | OnceWork
  | Grant
  | GuardedState
  | RejectedUpdate
  | ExtraName
  | Outcome
  | Problem;

export class History {
  readonly holds = new Map<string, Hold>();
  readonly faults: Fault[] = [];
  readonly writes: Write[] = [];
  readonly nestedCalls: NestedCall[] = [];
  readonly nestedWaits = new Map<string, NestedWait>();
  readonly stalls: Stall[] = [];
  readonly drains: Drain[] = [];
  readonly onceResults: OnceResult[] = [];
  readonly onceWork = new Map<string, OnceWork>();
  readonly grants: Grant[] = [];
  readonly guardedStates: GuardedState[] = [];
  readonly rejectedUpdates = new Map<string, RejectedUpdate>();
  readonly extraNames = new Set<string>();
  readonly problems: Problem[] = [];
  /** The number of operations with each outcome. */
  readonly outcomes: Record<string, number> = {};
  /** The same for each kind of operation. */
  readonly outcomesByKind: Record<string, Record<string, number>> = {};

  readonly #recorders: { [E in Entry as E['type']]: (entry: E) => unknown } = {
    hold: (entry) => this.holds.set(entry.id, entry),
    fault: (entry) => this.faults.push(entry),
    write: (entry) => this.writes.push(entry),
    'nested call': (entry) => this.nestedCalls.push(entry),
    'nested wait': (entry) => this.nestedWaits.set(entry.id, entry),
    stall: (entry) => this.stalls.push(entry),
    drain: (entry) => this.drains.push(entry),
    'once result': (entry) => this.onceResults.push(entry),
    'once work': (entry) => this.onceWork.set(entry.id, entry),
    grant: (entry) => this.grants.push(entry),
    'guarded state': (entry) => this.guardedStates.push(entry),
    'rejected update': (entry) => this.rejectedUpdates.set(entry.writer, entry),
    'extra name': ({ name }) => this.extraNames.add(name),
    problem: (entry) => this.problems.push(entry),
    outcome: ({ kind, outcome }) => {
      this.outcomesByKind[kind] ??= {};
      for (const counts of [this.outcomes, this.outcomesByKind[kind]])
        counts[outcome] = (counts[outcome] ?? 0) + 1;
    },
  };

  readonly record = (entry: Entry): void => {
    this.#recorders[entry.type](entry as never);
  };

  get operations(): number {
    return Object.values(this.outcomes).reduce((sum, count) => sum + count, 0);
  }
}

export const machineTime = (): number => Number(process.hrtime.bigint() / 1000n) / 1000;
