import { ChurnMap } from '../util/churn-map.ts';
import { Clock } from '../util/clock.ts';
import { ignore } from '../util/errors.ts';
import { keepAlive } from '../util/keep-alive.ts';
import { LinkedList, type ListNode } from '../util/linked-list.ts';
import type { Acquisition } from './acquire.ts';
import { capabilityFor, unsupported } from './capabilities.ts';
import type { Backend, Capability, Claim, Engine, Grant } from './contracts.ts';
import type { DeadlockWatcher } from './deadlocks.ts';
import { LockError } from './errors.ts';
import { Events } from './events.ts';
import { isCallerHolding } from './frames.ts';
import type { Hold } from './hold.ts';
import { GrantCache } from './linger.ts';
import type { LocalQueue } from './local-queue.ts';
import { type Name, type Resource, type Space, toResource } from './names.ts';
import { checkRenewEvery, type Settings, type WaitSettings } from './options.ts';
import { Scheduler } from './scheduler.ts';
import { Renewer } from './stall/renewer.ts';
import type { Store } from './store.ts';
import { Wait } from './wait.ts';

/** How long `close()` waits on a silent server: first for background tasks, and then for the engine to close. */
const CLEAN_UP_MS = 2000;
const CACHED_NAMES = 256;
/** `isHolding` only improves a message, so it does not search a longer list to the end. */
const MAX_HOLDS_SEARCHED = 1000;

/** A wait or a hold. `close()` tells it to stop, and then waits until it has been unregistered. */
export interface Closeable {
  shutDown(reason: LockError): void;
}

/** What the locks of one `Locks` share: the engine, the local queues, and everything that `close()` must end. */
export class Runtime {
  readonly backend: string;
  readonly settings: Settings;
  readonly clock: Clock;
  readonly scheduler: Scheduler;
  readonly events: Events;
  readonly engine: Engine;
  /** For each name that is being acquired: the only caller, or the queue if there are several. */
  readonly waitersByKey = new ChurnMap<Acquisition | LocalQueue>();
  /** Present with `detectDeadlocks`. */
  deadlocks: DeadlockWatcher | undefined;
  readonly #renewer: Renewer | undefined;
  /** `close()` stops these at once. */
  readonly #registered = new LinkedList<Closeable>();
  /** These go on during a drain. */
  readonly #holds = new LinkedList<Hold>();
  readonly #holdersWaits = new LinkedList<Wait>();
  readonly #backgroundTasks = new Set<Promise<unknown>>();
  /** Callers name the same locks again and again, and hashing is the costliest step of an acquisition. */
  #recentLocks = new Map<Name, Resource>();
  #drainingError: LockError | undefined;
  #grantCache: GrantCache | undefined;
  #closedError: LockError | undefined;
  #closing: Promise<void> | undefined;
  #onIdle: (() => void) | undefined;

  constructor(backend: Backend, settings: Settings) {
    this.backend = backend.name;
    this.settings = settings;
    this.clock = new Clock(backend.time, settings.backOff);
    this.scheduler = new Scheduler(this.clock, backend.maxInFlight);
    this.events = new Events(settings.onEvent);
    const { maxStallMs, owner } = settings;
    this.#renewer = maxStallMs ? new Renewer(backend, this.clock, maxStallMs, owner) : undefined;
    this.engine = backend.open({
      ...settings,
      clock: this.clock,
      scheduler: this.scheduler,
      renewer: this.#renewer,
      background: (task) => this.background(task),
    });
    this.#renewer?.attach(this.engine);
  }

  /** The error for callers, once `close()` has been called and any drain is over. */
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
    if (this.#recentLocks.size === CACHED_NAMES) this.#recentLocks = new Map();
    this.#recentLocks.set(name, resource);
    return resource;
  }

  /** Throws `UNSUPPORTED` unless the engine has the capability. */
  need(capability: Capability | undefined): void {
    if (capability && !this.engine.capabilities.has(capability)) throw unsupported(this.backend, capability);
  }

  /** Throws `CLOSED` for a new caller. During a drain, a holder's own calls still pass. */
  checkOpen(isHolder?: boolean): void {
    if (this.closed) throw this.closed;
    if (this.#drainingError && !(isHolder ?? isCallerHolding(this))) throw this.#drainingError;
  }

  isHolding({ key }: Resource): boolean {
    const holds = this.#holds.takeWhile((_, index) => index < MAX_HOLDS_SEARCHED);
    return holds.some((hold) => hold.claim?.resource.key === key && hold.isHeld());
  }

  /** Throws for a claim that must not reach the engine. */
  checkClaim({ resource, mode, limit, leaseMs, renewEveryMs }: Claim): void {
    this.checkOpen();
    this.need(limit === undefined ? capabilityFor(mode) : 'semaphore');
    if (typeof resource.name !== 'string') this.need('native');
    if (leaseMs !== undefined) this.settings.marginFor(leaseMs);
    checkRenewEvery(renewEveryMs, leaseMs);
  }

  /** Connects the engine, and the renewal thread if there is one. */
  async ready(): Promise<void> {
    await this.engine.ready();
    if (this.#renewer?.isPending) await this.#renewer.ready();
  }

  /** As `Engine.acquire`, but it may return a grant that lingers from an earlier hold. */
  acquire(claim: Claim, wait: Wait): Promise<Grant | null> {
    const renewer = this.#renewer;
    if (renewer?.isPending)
      return wait.poll(() => wait.unlessAbandoned(renewer.ready())).then(() => this.acquire(claim, wait));
    if (claim.lingerMs) this.#grantCache ??= new GrantCache(this);
    return (this.#grantCache ?? this.engine).acquire(claim, wait);
  }

  /** Runs a user's call that waits for no lock. */
  async call<T>(request: () => Promise<T>): Promise<T> {
    if (this.closed) throw this.closed;
    const result = await keepAlive.during(request());
    await this.clock.yieldIfStarving();
    return result;
  }

  /** Runs a user's call that may wait, under a `Wait` that `close()` ends. */
  async waiting<T>(
    { timeoutMs, signal, isHolder }: WaitSettings,
    use: (wait: Wait) => Promise<T>,
  ): Promise<T> {
    const wait = new Wait(this.clock, timeoutMs, signal, this.scheduler);
    const registration = this.beginWait(wait, isHolder);
    try {
      return await use(wait);
    } finally {
      this.endWait(wait, registration);
      await this.clock.yieldIfStarving();
    }
  }

  beginWait(wait: Wait, isHolder = isCallerHolding(this)): ListNode {
    this.checkOpen(isHolder);
    keepAlive.hold();
    return isHolder ? this.#holdersWaits.add(wait) : this.register(wait);
  }

  endWait(wait: Wait, registration: ListNode): void {
    if (wait.abandoned && wait.settled) this.background(wait.settled);
    this.deadlocks?.forget(wait);
    keepAlive.release();
    this.unregister(registration);
  }

  register(closeable: Closeable): ListNode {
    return this.#registered.add(closeable);
  }

  registerHold(hold: Hold): ListNode {
    return this.#holds.add(hold);
  }

  unregister(registration: ListNode): void {
    registration.leave();
    if (this.#onIdle && this.#isIdle) this.#onIdle();
  }

  /** Tracks clean-up that no caller waits for, so that `close()` does not disconnect under it. */
  background(task: Promise<unknown>): void {
    const forget = (): unknown => this.#backgroundTasks.delete(settled);
    const settled: Promise<unknown> = task.then(forget, forget);
    this.#backgroundTasks.add(settled);
  }

  close(drainMs: number, graceMs: number): Promise<void> {
    if (this.#closing) return this.#closing;
    const reason = new LockError('CLOSED', 'these locks have been closed');
    const idle = new Promise<void>((resolve) => {
      this.#onIdle = resolve;
      if (this.#isIdle) resolve();
    });
    const stopHolders = (): void => {
      this.#closedError = reason;
      this.#grantCache?.expireAll();
      for (const list of [this.#holdersWaits, this.#holds]) for (const each of list) each.shutDown(reason);
    };
    if (drainMs > 0) this.#drainingError = reason;
    else this.#closedError = reason;
    const drained =
      drainMs > 0 ? this.clock.within(drainMs, idle, ignore).then(stopHolders) : Promise.resolve();
    // Set first, since a listener of a signal may call `close()` again.
    this.#closing = keepAlive.during(drained.then(() => this.#finishClosing(idle, graceMs)));
    this.#grantCache?.expireAll();
    for (const closeable of this.#registered) closeable.shutDown(reason);
    if (drainMs === 0) stopHolders();
    return this.#closing;
  }

  get #isIdle(): boolean {
    return this.#holds.isEmpty && this.#registered.isEmpty && this.#holdersWaits.isEmpty;
  }

  async #finishClosing(idle: Promise<void>, graceMs: number): Promise<void> {
    const { clock } = this;
    const graceEndsAt = clock.now() + graceMs;
    // Work that outlasts the grace keeps its lock, and so its connection, until it ends.
    const disconnected = idle.then(() => this.#disconnect(graceEndsAt));
    await clock.within(graceMs, idle, ignore);
    if (!this.#isIdle) await this.#awaitBackgroundTasks(graceEndsAt);
    if (this.#isIdle) await disconnected;
  }

  async #disconnect(graceEndsAt: number): Promise<void> {
    await this.#awaitBackgroundTasks(graceEndsAt);
    const closed = Promise.all([this.engine.close().catch(ignore), this.#renewer?.close()]);
    await this.clock.within(CLEAN_UP_MS, closed.then(ignore), ignore);
  }

  /** Waits for `CLEAN_UP_MS`, and for the rest of the grace too while the server works through a backlog. */
  #awaitBackgroundTasks(graceEndsAt: number): Promise<void> {
    const drain = async (): Promise<void> => {
      while (this.#backgroundTasks.size > 0) await Promise.all(this.#backgroundTasks);
    };
    const now = this.clock.now();
    return new Promise((resolve) => {
      const latest = Math.max(graceEndsAt, now + CLEAN_UP_MS);
      const cancel = this.scheduler.afterSilence(now, CLEAN_UP_MS, resolve, latest);
      void drain().then(cancel).then(resolve);
    });
  }
}
