import type { Claim } from '../../core/contracts.ts';
import type { Mode } from '../../core/modes.ts';
import type { Resource } from '../../core/names.ts';
import type { Store } from '../../core/store.ts';
import type { Holder } from '../../core/types.ts';

/**
 * A server whose locks last as long as a connection. Every failure is a `LockError`: an `outage` if it may pass.
 * @experimental
 */
export interface SessionAdapter {
  /** The server's own modes. Given `'shared'` and `Session.convert`, the engine makes `'update'` itself. */
  readonly modes: readonly Mode[];
  /** Whether `Session.convert` goes from any mode to any other. */
  readonly convertsFreely?: boolean;
  /** Whether the server can be told to drop a silent connection. If not, `lease` changes nothing. */
  readonly hasLeases: boolean;
  /**
   * Default: 16, of which half may be taken up by waiting. With 1, every wait polls.
   * With `Infinity`, connections cost nothing and no two holds share one.
   */
  readonly maxConnections?: number;
  /** Whether every wait must poll, as where all sessions share one connection of the user's. */
  readonly neverBlocks?: boolean;
  /** About the longest that one call may block. Default: 5 s. */
  readonly sliceMs?: number;
  /** The time between pings where there is no lease. Default: 5 s. */
  readonly pingMs?: number;
  /** For tokens and the recipes. The engine closes it. */
  readonly store: Store;
  readonly inspector: Inspector;

  /**
   * The server's key, as text that is equal exactly when the server's keys are. Without a `part` it is the lock
   * itself, and throws `INVALID` for a native key of the wrong kind.
   */
  key(resource: Resource, part?: Part): string;
  /** Opens and checks a connection that does not keep the process alive. */
  connect(terms: SessionTerms): Promise<Session>;
  /** Who holds `key`, if that is known without asking the server. */
  holderOf?(key: string): string | undefined;
  close?(): Promise<void>;
}

/** The gate that update holders share out and a semaphore's waiters queue on, or a slot from 0 to 2^31 - 2. */
export type Part = 'gate' | number;

export interface SessionTerms {
  /** The server must drop the connection after this long a silence, and no sooner. */
  readonly leaseMs: number | undefined;
  /** To be called as soon as the connection, or any lock on it, is known to have gone. */
  onLost(cause: unknown): void;
}

/** One lock on the server. */
export interface Target {
  readonly key: string;
  readonly mode: Mode;
  /** For a server that can show more than the key. */
  readonly claim: Claim;
}

/**
 * - `try` takes the lock if it is free, and says whether it did.
 * - `probe` says whether `try` would succeed, and keeps nothing.
 * - `unlock` ends the lock, however it was converted, and says whether it was held. Not holding it is no error.
 * - `ring` wakes whoever listens for the key. It is sent only to a session that has `listen`.
 */
export interface Step extends Target {
  readonly action: 'try' | 'probe' | 'unlock' | 'ring';
}

/**
 * One connection. It gets one call at a time, but for `interrupt` and `close`, and is never asked to try, probe
 * or wait for a key that it holds. When `apply` or `wait` rejects, the engine unlocks whatever it may have taken.
 */
export interface Session {
  /** Takes up to 512 steps in order, without blocking, and in one round trip if it can. */
  apply(steps: readonly Step[]): Promise<readonly boolean[]>;
  /** Queues for at least 1 ms, and may round up. `false`, after an interrupt too, means certainly not held. */
  wait(target: Target, waitMs: number): Promise<boolean>;
  /**
   * Changes a held lock to `target.mode`, ahead of other waiters. `waitMs` may be 0. Unless it gives `true` the
   * old mode stands, which is how to refuse a downgrade. If that is in doubt, call `onLost`.
   */
  convert?(target: Target, from: Mode, waitMs: number): Promise<boolean>;
  /**
   * Cuts a `wait` or `convert` short. It is repeated until that call ends, so it must spare any statement that tidies
   * up after the one that blocks. Without it, keep `sliceMs` short.
   */
  interrupt?(): Promise<void>;
  /** Calls `wake` when another session rings `key`, which this one holds. Gives the call that stops it. */
  listen?(key: string, wake: () => void): Promise<() => unknown>;
  /** Whether a call may be queued behind the user's own statement. Its silence is then no loss. */
  isOccupied?(): boolean;
  ping(): Promise<void>;
  /** Ends the connection and so its locks, even in the middle of a call. */
  close(): Promise<void>;
}

/** Looks at the server's lock table, from outside the sessions. */
export interface Inspector {
  /** All who hold or await a resource's own key, its gate or, for a semaphore, its slots. */
  look(resource: Resource): Promise<LockRow[]>;
  /** The same for every lock in sight, with all that concerns one lock on one page. */
  list(): AsyncIterable<LockRow[]>;
  /** Ends the session that was seen. */
  kill(sighting: LockRow): Promise<void>;
}

/** One session's hold on a key, or its place in the queue. */
export interface LockRow {
  readonly key: string;
  readonly session: string;
  readonly granted: boolean;
  readonly holder: Holder;
  /** Where the server knows what the key stands for. */
  readonly claim?: Pick<Claim, 'resource' | 'limit'> | undefined;
}
