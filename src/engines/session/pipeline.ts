import { type LockError, transientError } from '../../core/errors.ts';
import type { Wait } from '../../core/wait.ts';
import { ignore } from '../../util/errors.ts';
import { Fifo } from '../../util/fifo.ts';
import { LoneCalls } from '../../util/lone-calls.ts';
import { nextTick } from '../../util/unfaked.ts';
import type { LockCommand, ServerLock, Session } from './adapter.ts';

const REPLACED =
  'a proxy, a pooler or the driver replaced it with another (unless that was a failover, use ?engine=lease)';

const DEFAULT_MAX_BATCH = 512;
/** A batch this large goes without waiting for the tick to end, so that the server works while we fill the next. */
const EARLY_BATCH = 32;

interface Pending<T> {
  resolve(value: T): void;
  reject(error: unknown): void;
}

interface Queued<T> extends Pending<T> {
  /** The caller's wait. Once that is abandoned, the request is not sent. */
  readonly wait: Wait | undefined;
}

interface QueuedCommand extends LockCommand, Queued<boolean> {}

interface QueuedCall extends Queued<unknown> {
  request(session: Session): Promise<unknown>;
  /** The lock that the request may have taken even though it failed. */
  readonly mayTake: ServerLock | undefined;
}

/**
 * Sends a session one request at a time, and batches the commands that gather meanwhile. Pings go first, then
 * unlocks, then everything else in order, so a backlog of tries can delay neither by more than one round trip.
 */
export class Pipeline {
  /** Resolves to whether the session could be opened. */
  readonly opened: Promise<boolean>;
  /** How long the server's answer has been awaited. The connection adds to it, and each answer resets it. */
  silentMs = 0;

  readonly #onBroken: (cause: unknown) => void;
  readonly #onProgress: () => void;
  readonly #urgent = new Fifo<QueuedCommand>();
  readonly #ordinary = new Fifo<QueuedCommand | QueuedCall>();
  readonly #loneCalls = new LoneCalls();
  /** All who want a ping share the next one. */
  #pings: Pending<void>[] = [];
  #inFlight: readonly Pending<never>[] | undefined;
  #session: Session | undefined;
  #isScheduled = false;
  #wasPingLast = false;
  #closed: { error: LockError; done: Promise<void> } | undefined;

  /** `onProgress` is called on the answer to a request that left others queued: they are late, but not for silence. */
  constructor(opening: Promise<Session>, onBroken: (cause: unknown) => void, onProgress: () => void) {
    this.#onProgress = onProgress;
    this.#onBroken = onBroken;
    this.opened = opening.then(Boolean, () => false);
    opening.then((session) => {
      this.#session = session;
      if (this.#closed) session.close().catch(ignore);
      else this.#sendNext();
    }, onBroken);
  }

  /** Absent until it has opened. */
  get session(): Session | undefined {
    return this.#session;
  }

  get isAwaitingServer(): boolean {
    return this.#inFlight !== undefined || this.#session === undefined;
  }

  send(action: LockCommand['action'], { key, mode, claim }: ServerLock, wait?: Wait): Promise<boolean> {
    return new Promise((resolve, reject) => {
      if (this.#closed) return reject(this.#closed.error);
      const queue = action === 'unlock' || action === 'notify' ? this.#urgent : this.#ordinary;
      queue.push({ action, key, mode, claim, wait, resolve, reject });
      if (this.#loneCalls.count(this.#queued === 1 && !this.#inFlight)) this.#sendNext();
      else this.#schedule();
    });
  }

  call<T>(request: (session: Session) => Promise<T>, mayTake?: ServerLock, wait?: Wait): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.#closed) return reject(this.#closed.error);
      const call = { request, mayTake, wait, resolve, reject };
      this.#ordinary.push(call);
      // A release waits for its hold's conversion, so one that is still queued must end now and not at its turn.
      const interrupt = (): void => {
        if (this.#inFlight?.[0] !== call) reject(notSent());
      };
      wait?.interruptIfAbandoned({ interrupt });
      this.#schedule();
    });
  }

  /** Resolves once the server has shown, after this call, that the session is still the same one. */
  ping(): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.#closed) return reject(this.#closed.error);
      this.#pings.push({ resolve, reject });
      this.#schedule();
    });
  }

  /** Closes the session, and rejects whatever is pending or asked later with `error`. */
  close(error: LockError): Promise<void> {
    this.#closed ??= { error, done: this.#session?.close().catch(ignore) ?? Promise.resolve() };
    for (const pending of [...(this.#inFlight ?? []), ...this.#pings.splice(0)]) pending.reject(error);
    for (const queue of [this.#urgent, this.#ordinary]) while (queue.length > 0) queue.shift()?.reject(error);
    return this.#closed.done;
  }

  get #queued(): number {
    return this.#urgent.length + this.#ordinary.length;
  }

  get #maxBatch(): number {
    return this.#session?.maxBatch ?? DEFAULT_MAX_BATCH;
  }

  #schedule(): void {
    if (this.isAwaitingServer) return;
    if (this.#queued >= EARLY_BATCH) this.#sendNext();
    else if (!this.#isScheduled && this.#queued + this.#pings.length > 0) {
      this.#isScheduled = true;
      // From a promise callback, this runs after every caller that the last answer has woken.
      nextTick(this.#onTickEnd);
    }
  }

  readonly #onTickEnd = (): void => {
    this.#isScheduled = false;
    this.#sendNext();
  };

  #sendNext(): void {
    const session = this.#session;
    if (!session || this.#inFlight) return;
    // Pings take turns with the rest, or a loop of `fence()` calls would keep everything else out.
    this.#wasPingLast = this.#pings.length > 0 && !(this.#wasPingLast && this.#queued > 0);
    if (this.#wasPingLast) return void this.#sendPing(session);
    const batch = this.#takeBatch();
    if (batch.length > 0) void this.#sendBatch(session, batch);
    else if (this.#ordinary.length > 0) void this.#sendCall(session, this.#ordinary.shift() as QueuedCall);
    else this.#schedule();
  }

  #takeBatch(): QueuedCommand[] {
    const batch: QueuedCommand[] = [];
    const maxBatch = this.#maxBatch;
    while (batch.length < maxBatch) {
      const queue = this.#urgent.length > 0 ? this.#urgent : this.#ordinary;
      const next = queue.first;
      if (!next) break;
      if (next.wait?.abandoned) next.reject(notSent());
      else if ('request' in next) break;
      else batch.push(next);
      queue.shift();
    }
    return batch;
  }

  async #sendBatch(session: Session, batch: readonly QueuedCommand[]): Promise<void> {
    this.#inFlight = batch;
    const hasBacklog = this.#queued > 0;
    try {
      const answers = await session.apply(batch);
      for (let i = 0; i < batch.length; i++) batch[i]?.resolve(answers[i] === true);
      if (hasBacklog) this.#onProgress();
    } catch (error) {
      const inDoubt = batch.filter(({ action }) => action !== 'notify');
      await this.#recover(session, inDoubt, error);
      for (const command of batch) {
        if (command.action === 'unlock') command.resolve(true);
        else command.reject(error);
      }
    }
    this.#finish();
  }

  async #sendCall(session: Session, call: QueuedCall): Promise<void> {
    this.#inFlight = [call];
    const hasBacklog = this.#queued > 0;
    try {
      call.resolve(await call.request(session));
      if (hasBacklog) this.#onProgress();
    } catch (error) {
      await this.#recover(session, call.mayTake ? [call.mayTake] : [], error);
      call.reject(error);
    }
    this.#finish();
  }

  async #sendPing(session: Session): Promise<void> {
    const pings = this.#pings;
    this.#pings = [];
    this.#inFlight = pings;
    await this.#verify(session).catch((error: unknown) => this.#recover(session, [], error));
    for (const ping of pings) ping.resolve();
    this.#finish();
  }

  #finish(): void {
    this.#inFlight = undefined;
    this.silentMs = 0;
    this.#schedule();
  }

  async #verify(session: Session): Promise<void> {
    if ((await session.ping()) !== session.id) this.#onBroken(REPLACED);
  }

  /**
   * A request that failed may have been applied in part, so this unlocks all that it could have taken. If that fails
   * too, the session has to end with its other holds, and what is in flight has been rejected when this returns.
   */
  async #recover(session: Session, inDoubt: readonly ServerLock[], error: unknown): Promise<void> {
    if (this.#closed) return;
    try {
      if (inDoubt.length > 0)
        await session.apply(inDoubt.map(({ key, mode, claim }) => ({ action: 'unlock', key, mode, claim })));
      await this.#verify(session);
    } catch {
      this.#onBroken(error);
    }
  }
}

function notSent(): LockError {
  return transientError('its caller left before it was sent');
}
