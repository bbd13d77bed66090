import type { Capability, Context } from '../core/contracts.ts';
import type { Mode } from '../core/modes.ts';
import type { NativeKey } from '../core/names.ts';
import type { InteropOptions } from './options.ts';

/** How a library locks on one back end. `access` is that back end's `Backend.access`. */
export interface Format {
  key(name: string, access: unknown): NativeKey | Promise<NativeKey>;
  /** What the library makes of a key that is given to it as a number. Default: it is used as it is. */
  integerKey?(integer: bigint): bigint;
  /** What it has beyond a mutex. */
  readonly capabilities?: readonly Capability[];
  /** Where it asks the server for another mode than we would. */
  readonly modes?: Readonly<Partial<Record<Mode, Mode>>>;
  /** The options that it takes, besides `key`. */
  readonly options?: readonly (keyof InteropOptions)[];
  /** Absent where the library uses the server's own session locks. It does no I/O. */
  records?(access: unknown, context: Context, options: InteropOptions): Records;
}

/** A library's formats, by the name of the back end. Of several, the first that suits the engine is used. */
export type Library = Readonly<Record<string, Format | readonly Format[]>>;

/** A library's leases on one server. Each step is safe to repeat, and rejects only with `LockError`. */
export interface Records {
  readonly pollMs?: number;
  readonly longestLeaseMs?: number;
  ready(): Promise<unknown>;
  /** Takes a free lock, or extends it if it is the ticket's already. `false` leaves nothing behind. */
  take(ticket: Ticket): Promise<boolean>;
  /** Extends the ticket's lock, and never brings it back. */
  renew(ticket: Ticket): Promise<boolean>;
  /** Gives `false` if the lock was no longer the ticket's. */
  drop(ticket: Ticket): Promise<boolean>;
  close(): unknown;
}

/** One attempt on a lock, and then the hold. */
export interface Ticket {
  readonly key: string;
  /** A UUID. */
  readonly id: string;
  /** For people to read. */
  readonly owner: string;
  readonly leaseMs: number;
  /** Whether the lease has ever had another length. */
  readonly isResized?: boolean;
  /** Which of a semaphore's records. A mutex has only 0. */
  readonly slot: number;
}
