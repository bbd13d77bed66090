import { invalid, LockError } from '../core/errors.ts';
import { Hold } from '../core/hold.ts';
import { showName } from '../core/names.ts';
import { NestedHold } from '../core/nested-hold.ts';
import { checkFunction, checkOptions, readWaitOptions, WAIT_OPTIONS } from '../core/options.ts';
import type { Runtime } from '../core/runtime.ts';
import type { Held, Lock, WaitOptions } from '../core/types.ts';
import { bindMethods } from '../util/bind.ts';
import { keepAlive } from '../util/keep-alive.ts';
import { quote } from '../util/text.ts';
import { toJson } from './json.ts';
import { type Found, type RecordStore, Records } from './records.ts';

/** A value, and the version to pass as `ifVersion`. */
export interface Versioned<T> {
  /** `read` returns `undefined` here before the first write and after `delete`. */
  value: T;
  /** Safe to use in an `ETag`. Each write makes a new one, and it is `'none'` while there is no value. */
  version: string;
}

/** Settings for one change to a guarded value. `timeout` limits the wait for its mutex. */
export interface UpdateOptions extends WaitOptions {
  /** Throws `STALE`, and changes nothing, unless the value still has this version. */
  ifVersion?: string;
  /** Your own hold on the mutex of this name, to write under. Without it the mutex is taken for you. */
  held?: Held;
}

/** A JSON value of up to 256 KiB that is changed only under the mutex of the same name. */
export interface Guarded<T> {
  /** Returns the current value and its version, without locking. */
  read(): Promise<Versioned<T | undefined>>;
  /**
   * Calls `fn` with the current value under the mutex, and stores its result. If the lock is lost first, it stores
   * nothing and throws `LOST`. An unchanged value is not written, and keeps its version. In the rare case that
   * another write arrives while `fn` runs, `fn` is called again.
   */
  update(
    fn: (value: T | undefined, held: Held) => T | PromiseLike<T>,
    options?: UpdateOptions,
  ): Promise<Versioned<T>>;
  /** Removes the value, under the same rules as `update`. */
  delete(options?: UpdateOptions): Promise<void>;
}

const NO_VERSION = 'none';
/** How long a blank record stays when its writer dies before filling it. */
const BLANK_KEEP_MS = 600_000;

type FoundValue<T> = Found<{ value?: T }>;

/** One attempt at a change, under the mutex. */
interface Attempt<T> {
  readonly found: FoundValue<T>;
  readonly held: Held;
  /** Has the server confirm the hold. */
  confirm(): Promise<void>;
  /** Makes a request, unless the lock is lost or the signal aborts while it is queued. */
  request<R>(use: (store: RecordStore) => Promise<R>): Promise<R>;
}

/**
 * Every change reads the record, then has the server confirm the hold, then writes if the record is unchanged.
 * A successor's write either comes before the read, and the confirmation fails, or after, and the write does.
 */
export class GuardedValue<T> implements Guarded<T> {
  readonly #runtime: Runtime;
  readonly #name: string;
  readonly #key: string;
  readonly #mutex: Lock;

  constructor(runtime: Runtime, name: string, mutex: Lock) {
    this.#runtime = runtime;
    this.#name = name;
    this.#key = runtime.resource(name, 'value').key;
    this.#mutex = mutex;
    bindMethods<Guarded<T>>(this, ['read', 'update', 'delete']);
  }

  read(): Promise<Versioned<T | undefined>> {
    const runtime = this.#runtime;
    return runtime.call(async () =>
      versioned<T>(await Records.of(runtime).request((store) => store.read(this.#key))),
    );
  }

  async update(
    fn: (value: T | undefined, held: Held) => T | PromiseLike<T>,
    options?: UpdateOptions,
  ): Promise<Versioned<T>> {
    checkFunction(fn, 'the update');
    return this.#change(options, async ({ found, held, confirm, request }) => {
      // Taken first, because `fn` may change the value in place.
      const before = JSON.stringify(found.record?.value);
      const json = toJson(await fn(found.record?.value, held));
      const value: T = JSON.parse(json);
      if (json === before) {
        await confirm();
        return { value, version: versioned(found).version };
      }
      const base = found.stored ? found : await request((store) => this.#writeBlank(store, found));
      await confirm();
      const version = base && (await request((store) => store.write(this.#key, base, { value })));
      return version ? { value, version } : undefined;
    });
  }

  async delete(options?: UpdateOptions): Promise<void> {
    await this.#change(options, async ({ found, confirm, request }) => {
      await confirm();
      return !found.stored || (await request((store) => store.delete(this.#key, found))) || undefined;
    });
  }

  /**
   * "Still absent" is too weak a condition for a first write: a successor may have stored a value and deleted
   * it. A blank record gives the write a version to depend on, and does no harm if it lands late.
   */
  async #writeBlank(store: RecordStore, absent: FoundValue<T>): Promise<FoundValue<T> | undefined> {
    await store.write(this.#key, absent, {}, BLANK_KEEP_MS);
    const found: FoundValue<T> = await store.read(this.#key);
    return found.stored && found.record?.value === undefined ? found : undefined;
  }

  /** Repeats `attempt` under the mutex until it returns a result. */
  async #change<R>(
    options: UpdateOptions | undefined,
    attempt: (attempt: Attempt<T>) => Promise<R | undefined>,
  ): Promise<R> {
    const { ifVersion, held, ...waiting } = checkOptions(options, [...WAIT_OPTIONS, 'ifVersion', 'held']);
    const { signal } = readWaitOptions(waiting, Infinity);
    if (ifVersion !== undefined && typeof ifVersion !== 'string') {
      throw invalid(`ifVersion must be a version from read() or update(), not ${quote(ifVersion)}`);
    }
    this.#runtime.need('store');

    let result: R | undefined;
    const work = async (hold: Held): Promise<R> => {
      const confirm = async (): Promise<void> => {
        await hold.renew();
        signal?.throwIfAborted();
      };
      const isWanted = (): boolean => hold.isHeld() && !signal?.aborted;
      const request: Attempt<T>['request'] = async (use) => {
        let isSent = false;
        try {
          return await Records.of(this.#runtime).request(
            (store) => {
              isSent = true;
              return use(store);
            },
            { isWanted, isForHolder: true },
          );
        } catch (error) {
          if (!isSent) await confirm();
          throw error;
        }
      };
      while (result === undefined) {
        // This throws the reason, so `fn` is not called for a write that cannot succeed.
        if (!isWanted()) await confirm();
        const found: FoundValue<T> = await request((store) => store.read(this.#key));
        if (ifVersion !== undefined && ifVersion !== versioned(found).version) {
          const message = `value ${showName(this.#name)} is no longer at version ${quote(ifVersion)}`;
          throw new LockError('STALE', message);
        }
        result = await attempt({ found, held: hold, confirm, request });
      }
      return result;
    };
    // Not through `runtime.call`: work that `close()` is waiting for may still save its progress.
    if (held !== undefined) return keepAlive.during(work(this.#checkHold(held)));
    return this.#mutex.run(work, waiting).catch((error: unknown) => {
      // A loss that comes after the write does not undo it, and a caller who was told of it would write again.
      if (result === undefined) throw error;
      return result;
    });
  }

  #checkHold(held: unknown): Held {
    const isHold = held instanceof Hold || held instanceof NestedHold;
    const fits = isHold && held.name === this.#name && held.mode === 'exclusive';
    if (fits && (!held.isHeld() || held.belongsTo(this.#runtime))) return held;
    throw invalid(`held must be an exclusive hold on ${showName(this.#name)}, from the same Locks`);
  }
}

function versioned<T>({ record }: FoundValue<T>): Versioned<T | undefined> {
  return { value: record?.value, version: record?.value === undefined ? NO_VERSION : record.id };
}
