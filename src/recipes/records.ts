import { randomUUID } from 'node:crypto';
import { transientError } from '../core/errors.ts';
import { FORMAT_VERSION, readRecord } from '../core/format.ts';
import { conflictPauseMs, withRetries, withTimeout } from '../core/retry.ts';
import type { Runtime } from '../core/runtime.ts';
import type { Admission } from '../core/scheduler.ts';
import type { Change, Snapshot, Store } from '../core/store.ts';
import { sweeper } from '../core/sweeper.ts';
import { quote } from '../util/text.ts';

/** A record as it was read. `record` is absent when `stored` is. */
export interface Found<R> extends Snapshot {
  readonly record: (R & { readonly id: string }) | undefined;
}

const recordsByRuntime = new WeakMap<Runtime, Records>();

/** The recipes' access to the store, through the scheduler. */
export class Records {
  readonly #runtime: Runtime;
  readonly #store: RecordStore;
  /** Shared requests that have not been sent, by key. */
  readonly #unsent = new Map<string, Promise<unknown>>();

  private constructor(runtime: Runtime) {
    this.#runtime = runtime;
    this.#store = new RecordStore(runtime);
  }

  /** Throws `UNSUPPORTED` where there is no store. */
  static of(runtime: Runtime): Records {
    const records = recordsByRuntime.get(runtime) ?? new Records(runtime);
    recordsByRuntime.set(runtime, records);
    return records;
  }

  /** Runs `use` as one request, so that its write does not queue again after its read. It must not call user code. */
  request<T>(use: (store: RecordStore) => Promise<T>, admission?: Admission): Promise<T> {
    return this.#runtime.scheduler.run(() => use(this.#store), admission);
  }

  /** As `request`, but callers with the same key share one. None joins a request that has been sent. */
  shared<T>(key: string, use: (store: RecordStore) => Promise<T>): Promise<T> {
    const send = (store: RecordStore): Promise<T> => {
      this.#unsent.delete(key);
      return use(store);
    };
    const result = this.#unsent.get(key) ?? Promise.resolve().then(() => this.request(send));
    this.#unsent.set(key, result);
    return result as Promise<T>;
  }

  /** Repeats `attempt` until it returns `true`. `false` means that another process changed the record first. */
  async untilApplied(
    attempt: (store: RecordStore) => Promise<boolean>,
    admission?: Admission,
  ): Promise<void> {
    const { clock, store } = this.#runtime;
    for (let conflicts = 1; !(await this.request(attempt, admission)); conflicts++) {
      if (!store.isLocal) await clock.sleep(conflictPauseMs(conflicts));
    }
  }

  /** Deletes the record, if there is one. */
  clear(key: string): Promise<void> {
    return this.untilApplied(async (store) => {
      const found = await store.read(key);
      return !found.stored || store.delete(key, found);
    });
  }
}

/** Records in a known format, and writes that survive a lost reply. */
export class RecordStore {
  readonly #runtime: Runtime;
  readonly #store: Store;
  readonly #sweep: (lifetimeMs: number) => void;

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
    this.#store = runtime.store;
    this.#sweep = sweeper(this.#store, runtime);
  }

  async read<R>(
    key: string,
    hasShape: (record: Record<string, unknown>) => boolean = () => true,
  ): Promise<Found<R>> {
    const { clock } = this.#runtime;
    const { stored, now } = await withRetries(clock, () => withTimeout(clock, this.#store.read(key)));
    const record =
      stored &&
      readRecord<R & { id: string }>(
        key,
        stored.body,
        (read) => typeof read.id === 'string' && hasShape(read),
      );
    return { stored, now, record };
  }

  /** Returns the id of the new record, or `undefined` if the record is no longer as it was found. */
  async write(key: string, found: Snapshot, fields: object, keepMs?: number): Promise<string | undefined> {
    const id = randomUUID();
    const applied = await this.#apply(key, found, {
      body: JSON.stringify({ v: FORMAT_VERSION, id, ...fields }),
      keepMs: keepMs && keepMs + (this.#store.maxClockSkewMs ?? 0),
    });
    if (keepMs) this.#sweep(keepMs);
    return applied ? id : undefined;
  }

  /** Returns `false` if the record is no longer as it was found. */
  delete(key: string, found: Snapshot): Promise<boolean> {
    return this.#apply(key, found, { body: undefined });
  }

  #apply(key: string, { stored }: Snapshot, change: Change): Promise<boolean> {
    const { clock } = this.#runtime;
    return withRetries(clock, async (isRepeat) => {
      const { applied, current } = await withTimeout(clock, this.#store.write(key, stored?.version, change));
      if (applied || !isRepeat) return applied;
      // An unanswered attempt may be what changed the record. No two bodies are alike, so the body tells.
      const latest = current ?? (await withTimeout(clock, this.#store.read(key)));
      if (latest.stored?.body === change.body) return true;
      throw transientError(`a write to ${quote(key)} went unanswered, and may or may not have been applied`);
    });
  }
}
