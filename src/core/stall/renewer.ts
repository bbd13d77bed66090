import type { Worker } from 'node:worker_threads';
import type { Cancel, Clock } from '../../util/clock.ts';
import { ignore, messageOf } from '../../util/errors.ts';
import type { Backend, Engine } from '../contracts.ts';
import { LockError, transientError } from '../errors.ts';
import type { FromThread, ThreadData, ToThread } from './messages.ts';
import { Heartbeat, SharedLease } from './shared.ts';

const LONGEST_HEARTBEAT_MS = 1000;

/** A lease that the renewal thread watches. */
export interface WatchedLease {
  readonly shared: SharedLease;
  /** Call before the first renewal with the new length draws its number. */
  resize(lengthMs: number): void;
  stop(): void;
}

/**
 * The main thread's side of `maxStall`. Leases are renewed here as usual. A second thread, with a connection of its
 * own, renews those that fall overdue, for as long as this thread's heartbeat is no older than `maxStall`.
 */
export class Renewer {
  readonly #backend: Backend;
  readonly #clock: Clock;
  readonly #heartbeat = new Heartbeat();
  readonly #heartbeatMs: number;
  readonly #data: ThreadData;
  /** What to tell a new thread, by id. */
  readonly #watched = new Map<number, ToThread>();
  #connectHere = (): Promise<void> => Promise.resolve();
  #worker: Worker | undefined;
  #connecting: Promise<void> | undefined;
  #isNeeded = false;
  #isReady = false;
  #isClosed = false;
  #lastId = 0;
  #cancelHeartbeat: Cancel | undefined;

  constructor(backend: Backend, clock: Clock, maxStallMs: number, owner: string) {
    this.#backend = backend;
    this.#clock = clock;
    this.#heartbeatMs = Math.min(Math.ceil(maxStallMs / 10), LONGEST_HEARTBEAT_MS);
    this.#data = {
      backend: backend.name,
      options: backend.options ?? {},
      owner,
      heartbeat: this.#heartbeat.buffer,
      // A stall can begin just before a heartbeat is due.
      limitMs: maxStallMs + this.#heartbeatMs,
    };
  }

  /** Throws `UNSUPPORTED`, and closes the engine, if its locks cannot outlast a stall. */
  attach(engine: Engine): void {
    this.#isNeeded = !engine.needsNoRenewal;
    if (!this.#isNeeded) return;
    if (!engine.extend || !isPlainData(this.#backend.options)) {
      engine.close().catch(ignore);
      throw this.#unsupported(
        engine.extend
          ? 'another thread can open only a server that a URL or plain options name, and not your own client'
          : 'another thread cannot renew its locks',
      );
    }
    this.#connectHere = () => engine.ready();
  }

  /** Whether the engine has to wait for `ready` before it grants. */
  get isPending(): boolean {
    return this.#isNeeded && !this.#isReady;
  }

  /** Resolves once the thread has connected. No lease may be granted sooner. */
  ready(): Promise<void> {
    this.#connecting ??= this.#connect().catch((error: unknown) => {
      this.#connecting = undefined;
      throw error;
    });
    return this.#connecting;
  }

  /** `address` is for `Engine.extend`, and `sequence` is the number of the last renewal. */
  watch(address: unknown, sequence: number, lengthMs: number, overdueAt: number): WatchedLease {
    const id = ++this.#lastId;
    const shared = SharedLease.create(sequence, lengthMs, this.#clock.now());
    const message: ToThread = { type: 'watch', id, address, cells: shared.buffer };
    shared.overdueAt = overdueAt;
    this.#watched.set(id, message);
    if (this.#cancelHeartbeat) this.#heartbeat.beat(this.#clock.now());
    else this.#beat();
    this.#post(message);
    return {
      shared,
      resize: (newLengthMs) => {
        shared.resize(newLengthMs, () => this.#clock.now());
        shared.overdueAt = this.#clock.now();
        this.#post(message);
      },
      stop: () => {
        shared.state = 'stopped';
        if (this.#watched.delete(id)) this.#post({ type: 'forget', id });
      },
    };
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#cancelHeartbeat?.();
    this.#post({ type: 'close' });
    const worker = this.#worker;
    if (worker) await new Promise((resolve) => worker.once('exit', resolve));
  }

  readonly #beat = (): void => {
    this.#heartbeat.beat(this.#clock.now());
    const hasLeases = this.#watched.size > 0;
    this.#cancelHeartbeat = hasLeases ? this.#clock.after(this.#heartbeatMs, this.#beat) : undefined;
    // Replaces a thread that has died.
    if (hasLeases && !this.#isReady) this.ready().catch(ignore);
  };

  async #connect(): Promise<void> {
    const answer = await this.#askToConnect().catch(
      (error: unknown): FromThread => ({ type: 'failed', message: messageOf(error), isTransient: false }),
    );
    if (answer.type === 'connected') {
      this.#isReady = true;
      for (const message of this.#watched.values()) this.#post(message);
      return;
    }
    if (answer.isTransient) throw transientError(answer.message);
    // If this thread cannot connect either, as with a wrong password, that is the error to report.
    if (!this.#isClosed) await this.#connectHere();
    throw this.#unsupported(`another thread could not open its client: ${answer.message}`);
  }

  async #askToConnect(): Promise<FromThread> {
    const { startThread } = await import('./thread.ts');
    if (this.#isClosed) throw new Error('the locks have been closed');
    const worker = this.#worker ?? this.#adopt(startThread(this.#data));
    return new Promise((resolve, reject) => {
      const onExit = (): void => reject(new Error('it exited'));
      worker.once('error', reject).once('exit', onExit);
      worker.once('message', (answer: FromThread) => {
        worker.off('error', reject).off('exit', onExit);
        resolve(answer);
      });
      // After the listeners, since adding one for messages keeps the process alive again.
      worker.unref();
      this.#post({ type: 'connect' });
    });
  }

  #adopt(worker: Worker): Worker {
    this.#worker = worker;
    return worker.on('error', ignore).once('exit', () => {
      if (this.#isReady) this.#connecting = undefined;
      this.#worker = undefined;
      this.#isReady = false;
    });
  }

  #post(message: ToThread): void {
    this.#worker?.postMessage(message);
  }

  #unsupported(reason: string): LockError {
    const message = `maxStall is not supported on this ${this.#backend.name} back end, because ${reason}`;
    return new LockError('UNSUPPORTED', `${message}; use a lease longer than the work instead`);
  }
}

/** Whether `value` survives being copied to another thread. An instance of a class would lose its methods. */
function isPlainData(value: unknown): boolean {
  if (typeof value !== 'object' || value === null) return false;
  if (ArrayBuffer.isView(value)) return true;
  // The depth of the prototype chain, which unlike `instanceof` holds across Jest's realms.
  const isPlain = Array.isArray(value) || !Object.getPrototypeOf(Object.getPrototypeOf(value) ?? value);
  return isPlain && Object.values(value).every((part) => Object(part) !== part || isPlainData(part));
}
