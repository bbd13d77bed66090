import type { Store } from '../../core/store.ts';
import type { Cancel } from '../../util/clock.ts';

/**
 * Ordered entries that vanish with their session: all that the queue engine needs of a back end.
 * Keys are a `Resource`'s. Failures are transient or permanent `LockError`s, and no call hangs for ever.
 * @experimental
 */
export interface QueueServer {
  readonly store: Store;
  ready(): Promise<void>;
  /** `onEnd` is for when the server says, unasked, that the session is over. */
  openSession(lengthMs: number, onEnd: (reason: string) => void): Promise<Session>;
  /** Present where any connection can keep a session alive by its `id`. `false` means that it has ended. */
  keepAlive?(id: string): Promise<boolean>;
  /** Sees every write that has been acknowledged. */
  read(key: string): Promise<Node[]>;
  /** Every queue that has entries, a page at a time. */
  scan(): AsyncIterable<{ readonly key: string; readonly nodes: Node[] }>;
  /** Deletes anybody's entry, and returns `false` if it was not there. */
  evict(key: string, id: string): Promise<boolean>;
  close(): Promise<void>;
}

/** A lease or a session on the server. The nodes that it returns were all of a queue at one instant. */
export interface Session {
  /** For the server's `keepAlive`. */
  readonly id?: string;
  /** As the server granted it, which may be more or less than was asked for. */
  readonly lengthMs: number;
  /** How much sooner than `lengthMs` after an answered keepalive the server could end it. */
  readonly slackMs: number;
  /** Set if `end` leaves it running on the server, so that only `remove` gets rid of an entry. */
  readonly isBorrowed: boolean;
  /** `false` means that it has ended. */
  keepAlive(): Promise<boolean>;
  /** Adds an entry unless it is there. If it is missing from the next read, it was not added. */
  add(key: string, id: string, body: string): Promise<unknown>;
  /** `add` and then `read`, in one round trip if the server allows. */
  addAndRead(key: string, id: string, body: string): Promise<Node[]>;
  /** May lag, but never behind this session's own requests. Nodes never change, so `known` need not be fetched. */
  read(key: string, known: readonly Node[]): Promise<Node[]>;
  /** Returns `false` if it was not there. With `inDoubt`, an `add` still on its way must never apply. */
  remove(key: string, id: string, inDoubt: boolean): Promise<boolean>;
  /** Calls back once, and never in the same tick: the entry is gone, or the watch broke and it is not known. */
  watch(key: string, id: string, report: (gone: boolean) => void): Cancel;
  end(): Promise<void>;
}

/** An entry as the server has it. */
export interface Node {
  readonly id: string;
  /** Where an operator finds it. */
  readonly path: string;
  /** When it was created, in an order that spans the whole server and never goes back. */
  readonly revision: bigint;
  readonly body: string;
}
