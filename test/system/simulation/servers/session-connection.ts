// Both ends of one connection to the session server. It also reports an engine that breaks the `Session` contract.
import { transientError } from '../../../../src/core/errors.ts';
import type {
  LockCommand,
  ServerLock,
  Session,
  SessionOptions,
} from '../../../../src/engines/session/index.ts';
import type { Fault } from '../../torture/history.ts';
import type { Client, Network } from '../network.ts';
import type { SessionServer } from './session.ts';

/** When TCP keepalives end a silent connection that has no lease. A client gives up on it sooner. */
const KEEPALIVE_MS = 45_000;

export class Connection {
  readonly client: Client;
  id: string;
  label = '';
  readonly #server: SessionServer;
  readonly #network: Network;
  readonly #options: SessionOptions;
  /** The faults that have ended its locks. They last until the client finds out. */
  readonly #faults: Fault[] = [];
  #isSilent = false;
  #isEnded = false;
  #isClosed = false;
  #nextLabel = '';
  /** Set while the client waits for an answer. */
  #rejectCall: ((error: unknown) => void) | undefined;
  #cancelIdleTimer: (() => void) | undefined;

  constructor(server: SessionServer, client: Client, options: SessionOptions) {
    this.client = client;
    this.id = server.newId();
    this.#server = server;
    this.#network = server.surroundings.network;
    this.#options = options;
  }

  async open(): Promise<Session> {
    const id = await this.#call(() => {
      this.#server.connections.add(this);
      // The client went while this request was on its way.
      if (this.client.cutOffUntil === Infinity) this.goSilent();
      return this.id;
    });
    return {
      id,
      maxBatch: this.#network.random.pick([undefined, undefined, 2]),
      label: {
        maxLength: 1000,
        set: (text) => {
          this.#nextLabel = text;
        },
      },
      apply: (commands) => this.#call(() => this.#applyAll(commands)),
      wait: (lock, waitMs) => this.#call(() => this.#wait(lock, waitMs)),
      convert: (lock, _from, waitMs) => this.#call(() => this.#convert(lock, waitMs)),
      interrupt: () => this.#interrupt(),
      ping: () => this.#ping(this.#nextLabel),
      close: async () => this.#close(),
    };
  }

  /** The server ends the session, and frees its locks. */
  end(): void {
    this.#isEnded = true;
    this.#cancelIdleTimer?.();
    this.#server.connections.delete(this);
    this.#server.locks.end(this);
  }

  /** From now on no message passes, and neither end is told. */
  goSilent(): void {
    const { scheduler } = this.#network;
    const clearAt =
      scheduler.now + (this.#options.leaseMs === undefined ? KEEPALIVE_MS : 3 * this.#options.leaseMs);
    this.#isSilent = true;
    this.#server.clearAt = Math.max(this.#server.clearAt, clearAt);
    if (this.#options.leaseMs === undefined) scheduler.at(clearAt, () => this.end());
  }

  kill(kind: string, tellsClient: boolean): void {
    this.#recordFault(kind);
    this.end();
    if (tellsClient) this.#reset();
  }

  replace(): void {
    this.#recordFault('session replaced');
    this.id = this.#server.newId();
    this.#server.locks.end(this);
  }

  /** Returns whether it was held. */
  unlock(key: string): boolean {
    const { locks } = this.#server;
    const entries = locks.heldBy(this, key);
    for (const entry of entries) locks.release(entry);
    return entries.length > 0;
  }

  /** One request and its answer. `serve` returns an `Error` to fail it. */
  #call<T>(serve: () => T | Error | Promise<T | Error>): Promise<T> {
    if (this.#isClosed) return Promise.reject(transientError('the connection is closed'));
    if (this.#rejectCall) this.#report('sent a request while another was unanswered');
    return new Promise((resolve, reject) => {
      this.#rejectCall = reject;
      const respond = (answer) => {
        if (this.#isEnded) return;
        this.#startIdleTimer();
        this.#send('client', () => {
          this.#rejectCall = undefined;
          if (answer instanceof Error) reject(answer);
          else resolve(answer);
        });
      };
      this.#send('server', () => {
        if (this.#isEnded) return this.#reset();
        this.#cancelIdleTimer?.();
        const answer = serve();
        if (answer instanceof Promise) answer.then(respond);
        else respond(answer);
      });
    });
  }

  #applyAll(commands: readonly LockCommand[]): boolean[] | Error {
    const answers: boolean[] = [];
    for (const command of commands) {
      answers.push(this.#apply(command));
      if (this.#network.hasFault(0.1)) return transientError('the statement failed partway');
    }
    return answers;
  }

  #apply(command: LockCommand): boolean {
    if (command.action === 'unlock') return this.unlock(command.key);
    const { locks } = this.#server;
    const entry = this.#newEntry(command);
    const isFree = locks.isFree(entry);
    if (isFree && command.action === 'try') void locks.request(entry, 0);
    return isFree;
  }

  #wait(lock: ServerLock, waitMs: number): Promise<boolean | Error> {
    return this.#block(this.#newEntry(lock), waitMs);
  }

  /** Takes the new mode beside the old one, and then frees the old one. */
  async #convert({ key, mode }: ServerLock, waitMs: number): Promise<boolean | Error> {
    const { locks } = this.#server;
    const [old] = locks.heldBy(this, key);
    if (!old) return false;
    const answer = await this.#block({ ...old, mode }, waitMs);
    if (answer === true) locks.release(old);
    return answer;
  }

  async #block(entry, waitMs: number): Promise<boolean | Error> {
    const { locks } = this.#server;
    const cancel = this.#network.scheduler.after(waitMs, () => locks.cancel(this));
    const outcome = await locks.request(entry, waitMs === 0 ? 0 : Infinity);
    cancel();
    if (outcome === 'deadlock') {
      // After a session has been replaced, two upgrades can each believe that they have the gate.
      if (this.#server.surroundings.isCalm) this.#report(`waited for ${entry.name} in a cycle of sessions`);
      return transientError('deadlock detected');
    }
    return outcome === 'granted' || outcome === 'waited';
  }

  /** It goes by another connection, and cancels whichever wait it finds. */
  #interrupt(): Promise<void> {
    const network = this.#network;
    return new Promise((resolve) =>
      network.stream(this.client, 'server', () => {
        this.#server.locks.cancel(this);
        network.stream(this.client, 'client', resolve);
      }),
    );
  }

  #ping(label: string): Promise<string> {
    return this.#call(() => {
      this.label = label;
      return this.id;
    });
  }

  #close(): void {
    this.#endCall();
    this.#send('server', () => {
      const { surroundings, locks } = this.#server;
      const orphan = surroundings.isCalm && locks.entries.find(({ session }) => session === this);
      if (orphan) this.#report(`was closed while it had ${orphan.name}`, 'left behind');
      this.end();
    });
  }

  /** Tells the client that the connection has gone. */
  #reset(): void {
    this.#send('client', () => {
      if (this.#isClosed) return;
      this.#options.onLost(new Error('the connection was reset'));
      this.#endCall();
    });
  }

  #endCall(): void {
    this.#isClosed = true;
    for (const fault of this.#faults.splice(0)) fault.to = this.#network.scheduler.now;
    this.#rejectCall?.(transientError('the connection was closed'));
  }

  /** The server drops a session that has sent no request for a lease. */
  #startIdleTimer(): void {
    const { leaseMs } = this.#options;
    if (leaseMs === undefined) return;
    this.#cancelIdleTimer = this.#network.scheduler.after(leaseMs, () => {
      this.end();
      this.#reset();
    });
  }

  #send(to: 'server' | 'client', deliver: () => void): void {
    if (!this.#isSilent) this.#network.stream(this.client, to, deliver);
  }

  #newEntry({ key, mode }: ServerLock) {
    if (this.#server.locks.heldBy(this, key).length > 0) this.#report(`asked for ${key}, which it holds`);
    return { session: this, name: key, mode, owner: 'session' } as const;
  }

  #recordFault(kind: string): void {
    const from = this.#network.scheduler.now;
    const to = this.#isClosed ? from : Infinity;
    const fault: Fault = { type: 'fault', kind, worker: this.client.name, from, to, endsHolds: true };
    this.#faults.push(fault);
    this.#server.surroundings.record(fault);
  }

  #report(what: string, rule: 'wrong outcome' | 'left behind' = 'wrong outcome'): void {
    const message = `a session of ${this.client.name} ${what}`;
    this.#server.surroundings.record({ type: 'problem', rule, message, at: this.#network.scheduler.now });
  }
}
