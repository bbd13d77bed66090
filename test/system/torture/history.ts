// What a run leaves for the checker. Times are milliseconds on one monotonic clock that all processes share.

/** A stretch of time all through which `isHeld()` was true. It is reported again whenever it grows. */
export interface Belief {
  type: 'belief';
  id: string;
  worker: string;
  name: string;
  mode: 'shared' | 'update' | 'exclusive' | 'permit';
  permits?: number;
  limit?: number;
  token?: number;
  /** When the acquisition began. */
  asked: number;
  from: number;
  to: number;
}

export interface Fault {
  type: 'fault';
  kind: string;
  /** Absent for a fault of the server. */
  worker?: string;
  from: number;
  to: number;
  /** The server ended holds outright, so their holders may go on believing for up to a lease. */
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

/** How one operation ended: `done`, `busy`, `aborted`, or the code of its error. */
export interface Outcome {
  type: 'outcome';
  outcome: string;
}

/** Something seen directly, which needs no reasoning. */
export interface Complaint {
  type: 'complaint';
  rule: 'unhandled error' | 'stuck' | 'left behind';
  message: string;
  at: number;
}

export type Entry = Belief | Fault | Write | Outcome | Complaint;

export class History {
  readonly beliefs = new Map<string, Belief>();
  readonly faults: Fault[] = [];
  readonly writes: Write[] = [];
  readonly complaints: Complaint[] = [];
  readonly outcomes: Record<string, number> = {};

  readonly record = (entry: Entry): void => {
    if (entry.type === 'belief') this.beliefs.set(entry.id, entry);
    else if (entry.type === 'fault') this.faults.push(entry);
    else if (entry.type === 'write') this.writes.push(entry);
    else if (entry.type === 'complaint') this.complaints.push(entry);
    else this.outcomes[entry.outcome] = (this.outcomes[entry.outcome] ?? 0) + 1;
  };

  get operations(): number {
    return Object.values(this.outcomes).reduce((sum, count) => sum + count, 0);
  }
}

export const machineTime = (): number => Number(process.hrtime.bigint() / 1000n) / 1000;
