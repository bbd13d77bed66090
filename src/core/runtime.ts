import { ChurnMap } from '../util/churn-map.ts';
import { Clock } from '../util/clock.ts';
import { ignore } from '../util/errors.ts';
import { keepAlive } from '../util/keep-alive.ts';
import { LinkedList, type ListNode } from '../util/linked-list.ts';
import { capabilityFor, unsupported } from './capabilities.ts';
import type { Backend, Capability, Claim, Engine } from './contracts.ts';
import { LockError } from './errors.ts';
import { Events } from './events.ts';
import type { LocalQueue } from './local-queue.ts';
import { type Name, type Resource, type Space, toResource } from './names.ts';
import type { Settings, WaitSettings } from './options.ts';
import { Scheduler } from './scheduler.ts';
import type { Store } from './store.ts';
import { Wait } from './wait.ts';

/** How long `close()` stays for unfinished clean-up, and then for the engine, when the server is silent. */
const CLEAN_UP_MS = 2000;
const REMEMBERED_NAMES = 256;

/** Something that `close()` has to stop, and then waits to see `exit`: a wait, a hold or a recipe's loop. */
export interface Closeable {
  shutDown(reason: LockError): void;
}

/** What the locks of one `Locks` share: the engine, the local lines, and all that `close()` must end. */
export class Runtime {
  readonly backend: string;
  readonly settings: Settings;
  readonly clock: Clock;
  readonly scheduler: Scheduler;
  readonly events: Events;
  readonly engine: Engine;
  /** By key, for the names that have local waiters. */
  readonly lines = new ChurnMap<LocalQueue>();
  readonly #tenants = new LinkedList<Closeable>();
  readonly #chores = new Set<Promise<unknown>>();
  /** Callers name the same locks again and again, and hashing is the dearest step of an acquisition. */
  #recentLocks = new Map<Name, Resource>();
  #closedError: LockError | undefined;
  #closing: Promise<void> | undefined;
  #onVacant: (() => void) | undefined;

  constructor(backend: Backend, settings: Settings) {
    this.backend = backend.name;
    this.settings = settings;
    this.clock = new Clock(backend.time);
    this.scheduler = new Scheduler(this.clock, backend.maxInFlight);
    this.events = new Events(settings.onEvent);
    this.engine = backend.open({
      ...settings,
      clock: this.clock,
      scheduler: this.scheduler,
      background: (chore) => this.background(chore),
    });
  }

  /** The reason to give callers, once `close()` has been called. */
  get closed(): LockError | undefined {
    return this.#closedError;
  }

  get store(): Store {
    if (!this.engine.store) throw unsupported(this.backend, 'store');
    return this.engine.store;
  }

  resource(name: Name, space: Space): Resource {
    const { namespace } = this.settings;
    if (space !== 'lock' || typeof name !== 'string') return toResource(name, namespace, space);
    const known = this.#recentLocks.get(name);
    if (known) return known;
    const resource = toResource(name, namespace, space);
    if (this.#recentLocks.size === REMEMBERED_NAMES) this.#recentLocks = new Map();
    this.#recentLocks.set(name, resource);
    return resource;
  }

  need(capability: Capability | undefined): void {
    if (capability && !this.engine.capabilities.has(capability)) throw unsupported(this.backend, capability);
  }

  /** Throws for a claim that this engine must never see. */
  admit({ resource, mode, limit, leaseMs }: Claim): void {
    if (this.closed) throw this.closed;
    this.need(limit === undefined ? capabilityFor(mode) : 'semaphore');
    if (typeof resource.name !== 'string') this.need('native');
    if (leaseMs !== undefined) this.settings.marginFor(leaseMs);
  }

  /** Runs a user's call that waits for no lock. */
  async call<T>(request: () => Promise<T>): Promise<T> {
    if (this.closed) throw this.closed;
    return keepAlive.during(request());
  }

  /** Runs a user's call that may wait, under a `Wait` that `close()` ends. */
  async waiting<T>({ timeoutMs, signal }: WaitSettings, use: (wait: Wait) => Promise<T>): Promise<T> {
    const wait = new Wait(this.clock, timeoutMs, signal);
    const stay = this.beginWait(wait);
    try {
      return await use(wait);
    } finally {
      this.endWait(wait, stay);
    }
  }

  beginWait(wait: Wait): ListNode {
    if (this.closed) throw this.closed;
    keepAlive.hold();
    return this.enter({ shutDown: (reason) => wait.abandon(reason) });
  }

  endWait(wait: Wait, stay: ListNode): void {
    if (wait.abandoned && wait.settled) this.background(wait.settled);
    keepAlive.release();
    this.exit(stay);
  }

  enter(tenant: Closeable): ListNode {
    return this.#tenants.add(tenant);
  }

  exit(stay: ListNode): void {
    stay.leave();
    if (this.#tenants.isEmpty) this.#onVacant?.();
  }

  background(chore: Promise<unknown>): void {
    const forget = (): unknown => this.#chores.delete(settled);
    const settled: Promise<unknown> = chore.then(forget, forget);
    this.#chores.add(settled);
  }

  close(graceMs: number): Promise<void> {
    if (this.#closing) return this.#closing;
    const reason = new LockError('CLOSED', 'these locks have been closed');
    this.#closedError = reason;
    this.#closing = keepAlive.during(this.#windDown(graceMs));
    for (const tenant of this.#tenants) tenant.shutDown(reason);
    return this.#closing;
  }

  async #windDown(graceMs: number): Promise<void> {
    const vacant = new Promise<void>((resolve) => {
      this.#onVacant = resolve;
      if (this.#tenants.isEmpty) resolve();
    });
    // Work that outlasts the grace keeps its lock, and so its connection, until it ends.
    const disconnected = vacant.then(() => this.#disconnect());
    await this.clock.within(graceMs, vacant, ignore);
    if (!this.#tenants.isEmpty) await this.#finishChores();
    if (this.#tenants.isEmpty) await disconnected;
  }

  async #disconnect(): Promise<void> {
    await this.#finishChores();
    await this.clock.within(CLEAN_UP_MS, this.engine.close().catch(ignore), ignore);
  }

  async #finishChores(): Promise<void> {
    const drain = async (): Promise<void> => {
      while (this.#chores.size > 0) await Promise.all(this.#chores);
    };
    await this.clock.within(CLEAN_UP_MS, drain(), ignore);
  }
}
