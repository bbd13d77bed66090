import type { Capability } from '../../core/contracts.ts';
import { LockError } from '../../core/errors.ts';
import type { Resource } from '../../core/names.ts';
import type { Store } from '../../core/store.ts';
import type { ListedLock, LockState } from '../../core/types.ts';
import type { Answer, Request } from './messages.ts';

/** What the lease engine needs of a server, apart from applying requests. */
export interface ProtocolBase {
  /** Default: all but `native`. */
  readonly capabilities?: ReadonlySet<Capability> | undefined;
  readonly store?: Store | undefined;
  /** The default polling interval for a busy lock, while notifications are unavailable. */
  readonly pollMs?: number | undefined;
  /** `false` where a blocked request leaves no entry behind. Default: `true`. */
  readonly hasQueue?: boolean | undefined;
  ready(): Promise<void>;
  /**
   * Called by a waiter before each sleep. Subscribes the inbox to notifications, unless it is subscribed, and returns
   * whether the subscription is live. Call `inbox.nudge()` whenever that changes: a notice may have been missed.
   */
  listen?(): boolean;
  /** For `maxStall`, where a renewal depends on an acquisition's state: that state as plain data, and back again. */
  exportState?(state: unknown): unknown;
  importState?(resource: Resource, exported: unknown): unknown;
  nextToken(resource: Resource): Promise<number>;
  inspect(resource: Resource): Promise<LockState>;
  list(allNamespaces?: boolean): AsyncIterable<ListedLock>;
  close(): Promise<void>;
}

/**
 * A server that applies one request at a time: it runs the rules of `step` itself, or has another library's format.
 * The engine schedules, times out and retries each request.
 */
export interface LeaseProtocol<State = undefined> extends ProtocolBase {
  /** Applies the request atomically. */
  apply(resource: Resource, request: Request, acquisition: AcquisitionState<State>): Promise<Answer>;
}

/** A server on which each request rewrites the whole record, so that requests for one record are best merged. */
export interface BatchProtocol<State> extends ProtocolBase {
  /** Applies the batch atomically. Returns an answer for each of the items that `batch.items()` last returned. */
  applyAll(resource: Resource, batch: Batch<State>): Promise<readonly Answer[]>;
}

/** The requests for one record that are applied together. */
export interface Batch<State> {
  /** The requests that are still wanted, and any that have come since the last call. Call it before each attempt. */
  items(): readonly BatchItem<State>[];
  /** Call it after each round trip but the last, so that the batch does not time out while the server is answering. */
  onRoundTrip(): void;
  /** About how long the engine's round trips take. */
  roundTripMs(): number;
}

export interface BatchItem<State> {
  readonly request: Request;
  readonly acquisition: AcquisitionState<State>;
}

/** The same object for all the requests of one acquisition, from its first try to its release. */
export interface AcquisitionState<State> {
  /** Whatever the protocol keeps from one request to the next. */
  state: State | undefined;
}

/** How a back end tells the engine what other processes have done. */
export interface Inbox {
  /** Unique to this `Locks`. Each of its ids is this, a dot and a number, so a server can route a notice by id. */
  readonly address: string;
  /** Receives the `message` of an applied write, as `formatNotices` built it. Notices for other inboxes are ignored. */
  receive(message: string): void;
  /** Wakes the waiters for one key, or for all keys, so that they ask the server again. */
  nudge(key?: string): void;
}

export function unexpected(answer: Answer): LockError {
  return new LockError('UNAVAILABLE', `the back end gave an answer that makes no sense here: ${answer.is}`);
}
