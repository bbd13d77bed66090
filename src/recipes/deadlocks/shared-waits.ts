// Finds cycles across processes, through one record for each namespace. Every process with a long wait lists its
// waiters there. Release 1 never reads the record, since its key is in a space of its own.
//
// An entry may be out of date, or its process dead, so a cycle counts only if all its waits existed at one moment.
// Writes are conditional and numbered. A waiter that write `since` first listed, and that write `revision` listed
// again, existed when each write from `since` to just before `revision` landed.
//
// The victim fails only once it has removed itself from the very record in which it found the cycle. Nobody can
// find that cycle afterwards, so exactly one of its waits fails.

import { isTransient } from '../../core/errors.ts';
import { isMode } from '../../core/modes.ts';
import { blocked, type PollResult } from '../../core/poll.ts';
import { conflictPauseMs } from '../../core/retry.ts';
import type { Runtime } from '../../core/runtime.ts';
import { Wait } from '../../core/wait.ts';
import { messageOf } from '../../util/errors.ts';
import { keepAlive } from '../../util/keep-alive.ts';
import { type RecordStore, Records } from '../records.ts';
import { StuckWaiters, type Waiter } from './graph.ts';

const POLL_MS = 400;
const REFRESH_MS = 5000;
/** An entry that has not been refreshed for this long is dropped, and so is the whole record. */
const EXPIRY_MS = 15_000;
/** Well within every store's limit. Waiters that do not fit are listed when others have gone. */
const MAX_RECORD_BYTES = 128 * 1024;

/** This process's side of the detection. */
export interface LongWaits {
  current(): Waiter[];
  /** Fails the first waiter of the cycle, which is one of `current()`. */
  fail(cycle: readonly [Waiter, ...Waiter[]]): void;
}

type Listed = Waiter & { readonly since: number };

/** One process's part of the record. */
interface Entry {
  readonly client: string;
  readonly revision: number;
  /** By the store's clock. */
  readonly writtenAt: number;
  readonly waiters: readonly Listed[];
}

/** Keeps this process's entry up to date, and looks for cycles, for as long as it has long waits. */
export class SharedWaits {
  readonly #runtime: Runtime;
  readonly #client: string;
  readonly #local: LongWaits;
  readonly #key: string;
  #polling: Wait | undefined;
  #conflicts = 0;
  #hasWarned = false;

  constructor(runtime: Runtime, client: string, local: LongWaits) {
    this.#runtime = runtime;
    this.#client = client;
    this.#local = local;
    this.#key = runtime.resource('deadlocks', 'waits').key;
  }

  start(): void {
    if (this.#polling) return;
    this.#polling = new Wait(this.#runtime.clock, Infinity);
    // Neither `close()` nor the end of a script may come before the entry has been removed.
    this.#runtime.background(keepAlive.during(this.#polling.poll(() => this.#poll())));
  }

  wake(): void {
    this.#polling?.wake();
  }

  async #poll(): Promise<PollResult<true>> {
    try {
      const outcome = await Records.of(this.#runtime).request((store) => this.#update(store));
      if (outcome === 'conflict') return blocked(conflictPauseMs(++this.#conflicts));
      this.#conflicts = 0;
      if (outcome === 'listed' || this.#local.current().length > 0) return blocked(POLL_MS);
    } catch (error) {
      if (!isTransient(error)) this.#warn(error);
      else if (this.#local.current().length > 0) throw error;
    }
    this.#polling = undefined;
    return true;
  }

  async #update(store: RecordStore): Promise<'listed' | 'absent' | 'conflict'> {
    const found = await store.read<{ revision: number; entries: Entry[] }>(this.#key, isWaitsRecord);
    const { revision: lastRevision = 0, entries = [] } = found.record ?? {};
    const before = entries.find(({ client }) => client === this.#client);
    const others = entries.filter((entry) => entry !== before && found.now - entry.writtenAt < EXPIRY_MS);
    const revision = lastRevision + 1;
    const room = MAX_RECORD_BYTES - sizeOf(others);
    const listed = toListed(this.#local.current(), before?.waiters ?? [], revision, room);
    const own: Entry = { client: this.#client, revision, writtenAt: found.now, waiters: listed };

    const stuck = [...new StuckWaiters([...others, own].flatMap(({ waiters }) => waiters)).waiters];
    const isSuspect = listed.some((waiter) => stuck.includes(waiter));
    const cycle = isSuspect ? findProvenCycle(own, others) : undefined;
    const waiters = listed.filter((waiter) => waiter !== cycle?.[0]);
    const outcome = waiters.length > 0 ? 'listed' : 'absent';

    const hasChanged = JSON.stringify(waiters) !== JSON.stringify(before?.waiters ?? []);
    const isRefreshDue = before && found.now - before.writtenAt >= REFRESH_MS;
    const isProofDue = before && isSuspect && stuck.some(({ since }) => since >= before.revision);
    if (!hasChanged && !isRefreshDue && !isProofDue) return outcome;

    const next = waiters.length > 0 ? [...others, { ...own, waiters }] : others;
    const isWritten = await (next.length > 0
      ? store.write(this.#key, found, { revision, entries: next }, EXPIRY_MS)
      : store.delete(this.#key, found));
    if (!isWritten) return 'conflict';
    if (cycle) this.#local.fail(cycle);
    return outcome;
  }

  #warn(error: unknown): void {
    if (this.#hasWarned) return;
    this.#hasWarned = true;
    process.emitWarning(`holdfast: deadlocks across processes cannot be detected: ${messageOf(error)}`, {
      code: 'HOLDFAST_DEADLOCKS',
    });
  }
}

/** Returns a cycle through one of `own`'s waiters, all of whose waits existed when some one write landed. */
function findProvenCycle(own: Entry, others: readonly Entry[]): [Listed, ...Listed[]] | undefined {
  const entries = [own, ...others];
  for (const moment of entries.map(({ revision }) => revision - 1)) {
    const waiters = entries
      .filter(({ revision }) => revision > moment)
      .flatMap((entry) => entry.waiters.filter(({ since }) => since <= moment));
    const cycle = new StuckWaiters(waiters).findCycle(own.waiters.toReversed());
    if (cycle) return cycle;
  }
  return undefined;
}

/** A waiter keeps its `since` only while it, and what it holds, are unchanged. */
function toListed(waiters: Waiter[], before: readonly Listed[], revision: number, room: number): Listed[] {
  const sinceByText = new Map(before.map(({ since, ...waiter }) => [JSON.stringify(waiter), since]));
  let usedBytes = 0;
  return waiters.flatMap((waiter) => {
    const listed = { ...waiter, since: sinceByText.get(JSON.stringify(waiter)) ?? revision };
    const bytes = sizeOf(listed);
    if (usedBytes + bytes > room) return [];
    usedBytes += bytes;
    return [listed];
  });
}

function sizeOf(value: object): number {
  return Buffer.byteLength(JSON.stringify(value));
}

function isWaitsRecord({ revision, entries }: Record<string, unknown>): boolean {
  const isListOf = (list: unknown, test: (item: Record<string, unknown>) => boolean): boolean =>
    Array.isArray(list) && list.every((item) => test(Object(item)));
  const isWaiter = ({ mode, holds }: Record<string, unknown>): boolean =>
    isMode(mode) && isListOf(holds, (hold) => isMode(hold.mode));
  return Number.isSafeInteger(revision) && isListOf(entries, ({ waiters }) => isListOf(waiters, isWaiter));
}
