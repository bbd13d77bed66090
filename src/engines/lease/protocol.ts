import type { Capability } from '../../core/contracts.ts';
import { LockError } from '../../core/errors.ts';
import type { Resource } from '../../core/names.ts';
import type { Store } from '../../core/store.ts';
import type { ListedLock, LockState } from '../../core/types.ts';
import type { Answer, Request } from './messages.ts';

/**
 * Where the lease engine's records are kept. Most back ends get one from `storeEngine`; one that can run the
 * rules of `step` inside the server, or that speaks another library's format, implements it directly.
 * @experimental
 */
export interface LeaseProtocol {
  /** Default: all but `native`. */
  readonly capabilities?: ReadonlySet<Capability> | undefined;
  readonly store?: Store | undefined;
  /** The default time between looks at a busy lock while nothing is pushed. */
  readonly pollMs?: number | undefined;
  ready(): Promise<void>;
  /** Applies one request atomically. The engine limits how long it may be silent, and repeats it after an outage. */
  apply(resource: Resource, request: Request, memo: Memo): Promise<Answer>;
  /**
   * Called by a waiter before each sleep. Opens the channel that feeds the inbox, unless it is open, and says
   * whether it is live. Whenever that changes, call `inbox.nudge()`: something may have been missed.
   */
  listen?(): boolean;
  nextToken(resource: Resource): Promise<number>;
  inspect(resource: Resource): Promise<LockState>;
  list(): AsyncIterable<ListedLock>;
  close(): Promise<void>;
}

/** One for each acquisition, for the ledger to keep what it likes in from one request to the next. */
export interface Memo {
  last?: unknown;
  /** A ledger that needs several round trips for a request sets this to `clock.now()` after each. */
  heardAt?: number;
  /** Once this is set, a request to acquire that has yet to be applied may be answered `gone` instead. */
  readonly hasLeft?: boolean;
}

/** How a ledger tells the engine what others have done. */
export interface Inbox {
  /** Unique to this `Locks`. Each of its ids is this, a dot and a number, so a server can route a notice by id. */
  readonly address: string;
  /** Takes notices as `formatNotices` writes them. Those for other inboxes are ignored. */
  receive(message: string): void;
  /** Has the waiters for one key, or for all, look again. */
  nudge(key?: string): void;
}

export function unexpected(answer: Answer): LockError {
  return new LockError('UNAVAILABLE', `the back end gave an answer that makes no sense here: ${answer.is}`);
}
