import { isTransient, type LockError } from '../core/errors.ts';
import { REQUEST_TIMEOUT_MS, timeoutError } from '../core/retry.ts';
import { type Cancel, Clock } from '../util/clock.ts';
import { ignore } from '../util/errors.ts';
import { keepAlive } from '../util/keep-alive.ts';
import { LinkedList, type ListNode } from '../util/linked-list.ts';
import { ClientHandle, type Connector, closedError } from './connector.ts';
import { type SynchronousRunner, synchronousRunner } from './synchronous.ts';

/** Timeouts are counted in ticks of a timer and not by the clock, so a blocked event loop does not count as silence. */
const TICKS_PER_TIMEOUT = 10;

/** The context that is passed to each request. */
export interface RequestScope {
  /** Aborts when the request has timed out, and on `close()`. It costs nothing unless it is read. */
  readonly signal: AbortSignal;
}

/** Sends requests to a server. Every request has a timeout, and fails only with a `LockError`. */
export interface Connection<Client> {
  use<T>(request: (client: Client, scope: RequestScope) => Promise<T>): Promise<T>;
  /** Rejects the pending requests. It leaves a user's own client open. */
  close(): Promise<void>;
}

class PendingRequest<Client> implements RequestScope {
  readonly handle: ClientHandle<Client>;
  readonly sentAtTick: number;
  readonly reject: (error: unknown) => void;
  /** Absent once it has settled. */
  node: ListNode | undefined;
  #controller: AbortController | undefined;

  constructor(handle: ClientHandle<Client>, sentAtTick: number, reject: (error: unknown) => void) {
    this.handle = handle;
    this.sentAtTick = sentAtTick;
    this.reject = reject;
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (!this.node) this.#controller.abort();
    return this.#controller.signal;
  }

  remove(): void {
    this.node?.leave();
    this.node = undefined;
  }

  fail(error: LockError): void {
    this.remove();
    this.reject(error);
    this.#controller?.abort();
  }
}

/**
 * One client, which is made on first need and again after it is lost. One timer watches all of its requests. A
 * request times out only when the server has answered neither it nor any sent before it for the whole timeout.
 */
export class LazyClient<Client> implements Connection<Client> {
  readonly #connector: Connector<Client>;
  readonly #clock: Clock;
  readonly #timeoutMs: number;
  readonly #idleTicks: number;
  readonly #runSynchronous: SynchronousRunner | undefined;
  readonly #pending = new LinkedList<PendingRequest<Client>>();
  #handle: ClientHandle<Client> | undefined;
  #cancelTick: Cancel | undefined;
  #tick = 0;
  /** When the oldest pending request was last answered. */
  #answeredAtTick = 0;
  #isClosed = false;

  /** With `idleMs`, a client that has been unused for about that long is closed. */
  constructor(connector: Connector<Client>, clock: Clock, idleMs = 0) {
    this.#connector = connector;
    this.#clock = clock;
    this.#timeoutMs = connector.timeoutMs ?? REQUEST_TIMEOUT_MS;
    this.#runSynchronous = connector.isBusy && synchronousRunner(clock, connector.isBusy);
    this.#idleTicks = Math.ceil((idleMs / this.#timeoutMs) * TICKS_PER_TIMEOUT);
  }

  get isConnected(): boolean {
    return this.#handle?.client !== undefined && !this.#handle.isClosed;
  }

  use<T>(request: (client: Client, scope: RequestScope) => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.#isClosed) throw closedError();
      if (!this.#handle || this.#handle.isClosed)
        this.#handle = new ClientHandle(this.#connector, this.#clock, ignore);
      const handle = this.#handle;
      const pending = new PendingRequest(handle, this.#tick, reject);
      pending.node = this.#pending.add(pending);
      this.#watch();
      const fail = (error: unknown): void => this.#fail(pending, this.#connector.classify(error), false);
      const succeed = (value: T): void => {
        if (this.#pending.first === pending) this.#answeredAtTick = this.#tick;
        pending.remove();
        resolve(value);
      };
      const send = (client: Client): void => {
        try {
          if (!pending.node) return;
          const answer = this.#runSynchronous?.(
            () => request(client, pending),
            () => pending.node !== undefined,
          );
          (answer ?? request(client, pending)).then(succeed, fail);
        } catch (error) {
          fail(error);
        }
      };
      if (handle.client === undefined) handle.connected.then(send, fail);
      else send(handle.client);
    });
  }

  /** Closes the present client, if there is one. The next request makes another. */
  async reset(): Promise<void> {
    await this.#handle?.close();
  }

  close(reason: LockError = closedError()): Promise<void> {
    this.#isClosed = true;
    this.#cancelTick?.();
    for (const pending of this.#pending) pending.fail(reason);
    return this.reset();
  }

  #fail(pending: PendingRequest<Client>, error: LockError, isTimeout: boolean): void {
    const { handle } = pending;
    // A permanent error is an answer too, so the requests behind it get their time afresh.
    if (!isTransient(error) && this.#pending.first === pending) this.#answeredAtTick = this.#tick;
    const isHung = isTimeout && handle.client === undefined;
    if (isHung || this.#connector.isBroken?.(error, isTimeout)) void handle.close();
    pending.fail(error);
  }

  #watch(): void {
    this.#cancelTick ??= this.#clock.after(this.#timeoutMs / TICKS_PER_TIMEOUT, this.#onTick);
  }

  readonly #onTick = (): void => {
    this.#cancelTick = undefined;
    this.#tick++;
    for (let oldest = this.#pending.first; oldest; oldest = this.#pending.first) {
      if (this.#tick - Math.max(oldest.sentAtTick, this.#answeredAtTick) < TICKS_PER_TIMEOUT) break;
      this.#fail(oldest, timeoutError(this.#timeoutMs), true);
    }
    const closesWhenIdle = this.#idleTicks > 0 && this.isConnected;
    const isIdle = this.#tick - this.#answeredAtTick >= this.#idleTicks;
    if (!this.#pending.isEmpty || (closesWhenIdle && !isIdle)) this.#watch();
    else if (closesWhenIdle) void this.reset();
  };
}

/** Connects for one job outside any `Locks`, as `doctor` and `init` do, and closes afterwards. */
export function withConnection<Client, T>(
  connector: Connector<Client>,
  job: (connection: Connection<Client>) => Promise<T>,
): Promise<T> {
  return withOpened((clock) => new LazyClient(connector, clock), job);
}

/** As `withConnection`, for a back end whose way to its server is made of several clients. */
export function withOpened<Opened extends { close(): unknown }, T>(
  open: (clock: Clock) => Opened,
  job: (opened: Opened) => Promise<T>,
): Promise<T> {
  const opened = open(new Clock());
  return keepAlive.during(job(opened).finally(() => opened.close()));
}
