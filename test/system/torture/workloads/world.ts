import type { Locks, Options } from '../../../../src/index.ts';
import type { Random } from '../../../support/random.ts';
import type { Entry } from '../history.ts';
import type { Transactions } from './database.ts';

/** A caller's surroundings, in a real process or in the simulation. An operation that lacks what it needs is skipped. */
export interface World {
  worker: string;
  locks: Locks;
  random: Random;
  leaseMs: number;
  /** The locks to contend for. */
  names: readonly string[];
  /** The share of holds that last about a lease. */
  longHolds: number;
  /** The engine's. */
  capabilities: ReadonlySet<string>;
  now(): number;
  after(delayMs: number, fire: () => void): () => void;
  record(entry: Entry): void;
  readCounter(name: string, token: number): number | Promise<number>;
  writeCounter(name: string, token: number, value: number): void;

  /** The kinds of operation to choose from. Default: all. */
  kinds?: readonly string[];
  isRelease1?: boolean;
  /** What `locks` was created with. */
  options?: WorkerOptions;
  /** How far the clients' wall clocks can differ, if the store takes its time from them. */
  clockSkewMs?: number;
  /** Blocks the event loop. */
  block?(ms: number): void;
  /** Returns another `Locks` on the same back end, which the operation closes. */
  connect?(): Locks;
  transactions?: Transactions;
}

export interface WorkerOptions extends Pick<Options, 'reentrant' | 'detectDeadlocks'> {
  linger?: number;
  maxStall?: number;
}

/** Chooses the options of one worker's `Locks`. `canStall` says that the back end supports `maxStall`. */
export function chooseOptions(random: Random, leaseMs: number, canStall = false): WorkerOptions {
  return {
    reentrant: random.chance(0.5),
    detectDeadlocks: random.chance(0.7),
    ...(random.chance(0.5) && { linger: Math.ceil(leaseMs * random.pick([0.01, 0.05])) }),
    ...(canStall && random.chance(0.5) && { maxStall: 2 * leaseMs }),
  };
}
