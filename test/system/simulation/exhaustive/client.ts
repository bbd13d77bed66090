// One client of the search: the real core and lease engine, driven by one event at a time.
import { transientError } from '../../../../src/core/errors.ts';
import type { Inbox } from '../../../../src/engines/lease/index.ts';
import { createLocks, type Held } from '../../../../src/index.ts';
import { whenSettled } from '../settle.ts';
import type { Server } from './servers.ts';

export const LEASE_MS = 30_000;
export const SHORT_LEASE_MS = 750;
/**
 * A timer this short is the pause before a retry. It fires at once, and moves only its own client's clock: the
 * search tries every delay of the request that follows.
 */
const SHORT_TIMER_MS = 50;
/** A client that sets more than this many in a row would never stop. */
const MOST_SHORT_TIMERS = 100;

/**
 * Each client acquires the lock, releases it and closes. A `plain` one waits for a mutex with a lease of 30 s, and the
 * others differ from it in one way each.
 */
export type Role = 'plain' | 'short lease' | 'reads' | 'tries' | 'may abort';

export type Event =
  | { type: 'start' | 'release' | 'abort' }
  | { type: 'answer'; request: number; answer: object }
  | { type: 'failure'; request: number }
  | { type: 'notice'; text: string }
  | { type: 'time'; now: number };

/** All that can be seen of a client after an event. */
export interface Reaction {
  phase: 'waiting' | 'working' | 'closing' | 'closed';
  isHeld: boolean;
  /** The requests that the event made it send. */
  sent: { number: number; request: object }[];
  nextTimerAt: number;
  error?: string;
}

interface Timer {
  readonly at: number;
  fire(): void;
}

export class Client {
  readonly #server: Server;
  readonly #role: Role;
  readonly #name: string;
  readonly #timers = new Set<Timer>();
  readonly #requests: { resolve(answer): void; reject(error): void }[] = [];
  #controller: AbortController | undefined;
  #now = 0;
  #phase: Reaction['phase'] = 'waiting';
  #sent: Reaction['sent'] = [];
  #error: string | undefined;
  #inbox: Inbox | undefined;
  #held: Held | undefined;
  #endWork: () => void;

  constructor(server: Server, role: Role, name: string) {
    this.#server = server;
    this.#role = role;
    this.#name = name;
  }

  /** Handles the event, and all that follows from it without another. */
  react(event: Event): Promise<Reaction> {
    this.#sent = [];
    this.#handle(event);
    // Asked before any timer fires, as by a process that has just woken from a pause.
    const wasHeld = event.type === 'time' && this.#isHeld();
    return new Promise((resolve) => {
      let fired = 0;
      const next = () => {
        if (fired++ > MOST_SHORT_TIMERS) this.#error = 'it sets timers without end';
        else if (this.#fireTimer()) return whenSettled(next);
        const isHeld = wasHeld || this.#isHeld();
        const nextTimerAt = this.#nextTimer()?.at ?? Infinity;
        resolve({ phase: this.#phase, isHeld, sent: this.#sent, nextTimerAt, error: this.#error });
      };
      whenSettled(next);
    });
  }

  #handle(event: Event): void {
    switch (event.type) {
      case 'start':
        this.#run().catch((error) => {
          this.#error = String(error);
        });
        break;
      case 'release':
        this.#endWork();
        break;
      case 'abort':
        this.#phase = 'closing';
        this.#controller.abort('the caller gave up');
        break;
      case 'answer':
        this.#requests[event.request].resolve(event.answer);
        break;
      case 'failure':
        this.#requests[event.request].reject(transientError('the connection broke'));
        break;
      case 'notice':
        this.#inbox?.receive(event.text);
        break;
      case 'time':
        this.#now = Math.max(this.#now, event.now);
    }
  }

  async #run(): Promise<void> {
    const time = { now: () => this.#now, at: (at, fire) => this.#setTimer(at, fire) };
    const transport = {
      send: (request) => this.#send(request),
      subscribe: (inbox) => {
        this.#inbox = inbox;
      },
    };
    const open = (context) => this.#server.open({ ...context, process: this.#name }, transport);
    const lease = this.#role === 'short lease' ? SHORT_LEASE_MS : LEASE_MS;
    const locks = createLocks({ name: 'searched', time, open }, { owner: this.#name, lease });
    const lock = this.#role === 'reads' ? locks.readWrite('a').read : locks.mutex('a');
    this.#controller = this.#role === 'may abort' ? new AbortController() : undefined;
    const signal = this.#controller?.signal;
    try {
      this.#held = await (this.#role === 'tries' ? lock.tryAcquire() : lock.acquire({ signal }));
    } catch (error) {
      if (!signal?.aborted && !(this.#role === 'tries' && error.code === 'UNAVAILABLE')) throw error;
    }
    if (this.#held) {
      this.#phase = 'working';
      await new Promise<void>((resolve) => {
        this.#endWork = resolve;
      });
    }
    this.#phase = 'closing';
    await this.#held?.release();
    await locks.close();
    this.#phase = 'closed';
  }

  #isHeld(): boolean {
    return this.#held?.isHeld() ?? false;
  }

  #send(request: object): Promise<never> {
    this.#sent.push({ number: this.#requests.length, request });
    return new Promise((resolve, reject) => this.#requests.push({ resolve, reject }));
  }

  #setTimer(at: number, fire: () => void): () => void {
    const timer = { at, fire };
    this.#timers.add(timer);
    return () => void this.#timers.delete(timer);
  }

  #nextTimer(): Timer | undefined {
    let first: Timer | undefined;
    for (const timer of this.#timers) if (!first || timer.at < first.at) first = timer;
    return first;
  }

  /** Fires the first timer that is due or short, and returns whether there was one. */
  #fireTimer(): boolean {
    const first = this.#nextTimer();
    if (!first || first.at >= this.#now + SHORT_TIMER_MS) return false;
    this.#timers.delete(first);
    this.#now = Math.max(this.#now, first.at);
    first.fire();
    return true;
  }
}
