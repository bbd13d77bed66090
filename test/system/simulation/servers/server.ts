import type { Context, Engine } from '../../../../src/core/contracts.ts';
import type { Entry } from '../../torture/history.ts';
import type { Client, Network } from '../network.ts';

/** What a simulated server is built on. */
export interface Surroundings {
  readonly network: Network;
  /** Set if this schedule has no fault of any kind. */
  readonly isCalm: boolean;
  record(entry: Entry): void;
}

/** A server in memory. The seed chooses its traits. */
export interface Server {
  /** The `lease` that its clients set. */
  readonly leaseMs: number | undefined;
  /** The `poll` that they set. */
  readonly pollMs?: number;
  /** Whether `maxStall` works with it. */
  readonly canExtend: boolean;
  /** How far its clients' clocks can differ, if it has none of its own. */
  readonly clockSkewMs?: number | undefined;
  /** The faults that only this kind of server has, by name. Each records itself. */
  readonly faults: Record<string, (client: Client) => void>;
  /** When it will have dropped the last client that has gone without a word, if that is over a lease away. */
  readonly clearAt?: number;
  /** `false` if waiters poll, so that `inspect` does not show them. */
  readonly showsWaiters?: boolean;
  /** Returns the real engine, connected to this server. */
  open(context: Context, client: Client): Engine;
  /** The locks that it still has. */
  leftovers(): string[];
}
