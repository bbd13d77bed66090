import type { Mode } from '../../core/modes.ts';

/** Past this, a newcomer is told `busy` and polls. Each process queues at most one waiter for each mode. */
export const MAX_WAITERS = 256;

/** All that is stored for one name. It is deleted when it has no entries. */
export interface LockRecord {
  /** For a semaphore. */
  readonly limit?: number | undefined;
  readonly holders: readonly Entry[];
  /** In order of arrival. */
  readonly waiters: readonly Entry[];
}

/** Who is asking, for people to read. */
export interface Label {
  readonly owner: string;
  readonly process?: string | undefined;
  readonly note?: string | undefined;
}

/** One acquisition. A waiter has a lease too, so that dead waiters expire, and it keeps that lease when granted. */
export interface Entry extends Label {
  readonly id: string;
  /**
   * The sequence number of the latest refresh. A request with a lower one has arrived late, and is ignored. On a
   * store without a clock it is also the heartbeat.
   */
  readonly beat: number;
  readonly mode: Mode;
  readonly permits: number;
  readonly leaseMs: number;
  readonly expires: number;
  /** When it was granted. */
  readonly since?: number | undefined;
  /** The stronger mode that this holder is waiting for. */
  readonly wants?: Mode | undefined;
}

/** Every request but `evict` is safe to repeat. */
export type Request =
  /** Takes the lock, joins the queue if `wait` is set, or refreshes the entry that is there already. */
  | (Label & {
      readonly op: 'acquire';
      readonly id: string;
      readonly beat: number;
      readonly mode: Mode;
      readonly permits: number;
      readonly limit: number | undefined;
      /** `limit` replaces the one in use. */
      readonly resize?: boolean | undefined;
      readonly leaseMs: number;
      readonly wait: boolean;
      /** The caller will not ask again, so it cannot watch heartbeats on a store without a clock. */
      readonly isTry?: boolean | undefined;
      /** It may be kept out of a record that is paused for a renewal. */
      readonly isDeferrable?: boolean | undefined;
    })
  /** Reads an entry's status, without refreshing it. */
  | { readonly op: 'check'; readonly id: string }
  /**
   * Refreshes a holder, but never one that has expired. It states the mode wanted now, so it also converts, waits to
   * convert if `wait` is set, and cancels that wait. A detached hold knows only its id.
   */
  | {
      readonly op: 'renew';
      readonly id: string;
      readonly beat?: number | undefined;
      readonly leaseMs?: number | undefined;
      readonly mode?: Mode | undefined;
      readonly wait?: boolean | undefined;
    }
  /** Changes the id of the holder `from` to `id`, sets its owner, and refreshes it. */
  | (Label & { readonly op: 'resume'; readonly id: string; readonly beat: number; readonly from: string })
  /** Replaces a holder's note, without refreshing it. */
  | { readonly op: 'note'; readonly id: string; readonly note: string }
  | { readonly op: 'release'; readonly id: string }
  /** Removes every holder. */
  | { readonly op: 'evict' };

export type Op<Name extends Request['op']> = Extract<Request, { op: Name }>;

export type Answer =
  | { readonly is: 'held'; readonly mode: Mode; readonly leaseMs: number }
  | BlockedAnswer
  /** Still held in the old mode: waiting for the new one could never end. */
  | { readonly is: 'deadlock' }
  /** The semaphore is in use with another limit. */
  | { readonly is: 'mismatch'; readonly limit: number }
  /** The lock could be granted, but its record has no room for another holder. Or none for a longer note. */
  | { readonly is: 'full'; readonly holders: number }
  /** The lock could be granted, but its record is paused for a renewal. */
  | { readonly is: 'deferred'; readonly retryInMs: number }
  | { readonly is: 'released' }
  /** There is no such entry. */
  | { readonly is: 'gone' }
  | { readonly is: 'evicted'; readonly count: number };

export const GONE: Answer = { is: 'gone' };

export interface BlockedAnswer {
  /** `waiting` is in the queue, and `busy` is not. `converting` is still held in the old mode. */
  readonly is: 'waiting' | 'busy' | 'converting';
  /** The owner of the first other holder. */
  readonly holder: string | undefined;
  /** When the first other entry would expire, or a pause may have ended. No notice announces either. */
  readonly retryInMs: number;
  /** With `busy`: the record is paused for a renewal. */
  readonly isPaused?: boolean | undefined;
  /** How many waiters are ahead, if the protocol knows. */
  readonly position?: number | undefined;
}

/** What a request did to somebody else's entry. `beat` is that entry's sequence number at the time. */
export interface Notice {
  /** `hastened` tells a waiter to ask again: a holder has shortened its lease, or the limit has shrunk. */
  readonly is: 'granted' | 'converted' | 'evicted' | 'hastened';
  readonly id: string;
  readonly beat: number;
}

/** `granted 3 ID;` for each. A message that has been cut short loses only its last notices. */
export function formatNotices(notices: readonly Notice[]): string {
  return notices.map(({ is, beat, id }) => `${is} ${beat} ${id};`).join('');
}

export function parseNotices(message: string): Notice[] {
  return [...message.matchAll(/(granted|converted|evicted|hastened) (\d+) ([^;]+);/g)].map(
    ([, is, beat, id = '']) => ({
      is: is as Notice['is'],
      beat: Number(beat),
      id,
    }),
  );
}
