import type { Cancel } from '../util/clock.ts';
import { ignore } from '../util/errors.ts';
import type { Claim, Grant } from './contracts.ts';
import type { Liveness } from './liveness.ts';
import { conflicts, type Mode } from './modes.ts';
import { awaitRelease } from './release.ts';
import type { Runtime } from './runtime.ts';
import type { Wait } from './wait.ts';

/** Two claims that agree on these can use the same grant. */
const GRANT_FIELDS = [
  'mode',
  'limit',
  'resize',
  'permits',
  'leaseMs',
  'renewEveryMs',
  'note',
  'owner',
] as const;

/** The caches with a name in use. An exit gives their grants back. */
const inUse = new Set<GrantCache>();

function beforeExit(): void {
  for (const cache of inUse) cache.expireAll();
}

/**
 * Implements `linger`, between the callers and the engine: a released grant is kept for the next caller. The server
 * sees one long hold. A `Locks` has a cache only once a caller has set the option.
 */
export class GrantCache {
  readonly #runtime: Runtime;
  readonly #byKey = new Map<string, CachedName>();

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  /** As `Engine.acquire`. */
  acquire(claim: Claim, wait: Wait): Promise<Grant | null> {
    const { key } = claim.resource;
    return (this.#byKey.get(key) ?? this.#add(key)).acquire(claim, wait);
  }

  /** Gives back the idle grants now, and the others when they are released. */
  expireAll(): void {
    for (const name of this.#byKey.values()) name.expireAll();
  }

  #add(key: string): CachedName {
    const name = new CachedName(this.#runtime, () => this.#remove(key));
    this.#byKey.set(key, name);
    if (inUse.size === 0) process.on('beforeExit', beforeExit);
    inUse.add(this);
    return name;
  }

  #remove(key: string): void {
    this.#byKey.delete(key);
    if (this.#byKey.size === 0) inUse.delete(this);
    if (inUse.size === 0) process.off('beforeExit', beforeExit);
  }
}

/** The reusable grants of one name, and the callers who want it. */
class CachedName {
  readonly runtime: Runtime;
  readonly #onUnused: () => void;
  readonly #grants = new Set<CachedGrant>();
  /** Idle grants that are on their way back. A request that overtook one would find the lock busy. */
  readonly #releases = new Set<Promise<unknown>>();
  /** Callers who are waiting for one of the grants to become idle. */
  readonly #sleepers = new Set<Wait>();
  #callers = 0;
  #callersAtServer = 0;

  constructor(runtime: Runtime, onUnused: () => void) {
    this.runtime = runtime;
    this.#onUnused = onUnused;
  }

  /** Whether to keep a released grant. A caller who has gone to the server may be waiting for it there. */
  get keepsGrants(): boolean {
    return this.#callersAtServer === 0 && !this.runtime.closed;
  }

  async acquire(claim: Claim, wait: Wait): Promise<Grant | null> {
    this.#callers++;
    try {
      for (;;) {
        const found = this.#findIdle(claim);
        if (found === 'none') return await this.#askServer(claim, wait);
        if (found !== 'held') return found.take(claim);
        wait.blocked(claim.owner ?? this.runtime.settings.owner);
        this.#sleepers.add(wait);
        await wait.sleep(Infinity);
        this.#sleepers.delete(wait);
        if (wait.over) return null;
      }
    } finally {
      this.#callers--;
      this.#removeIfUnused();
    }
  }

  expireAll(): void {
    for (const grant of this.#grants) grant.expire();
  }

  wakeCallers(): void {
    for (const wait of this.#sleepers) wait.wake();
  }

  /** `released` is given if the grant was idle, so that no caller is waiting for its release. */
  onExpired(grant: CachedGrant, released?: Promise<unknown>): void {
    this.#grants.delete(grant);
    if (released) {
      this.#releases.add(released);
      void released.then(() => {
        this.#releases.delete(released);
        this.#removeIfUnused();
      });
    }
    this.wakeCallers();
    this.#removeIfUnused();
  }

  /** `held` means that the grants in use leave no room, so the server need not be asked. */
  #findIdle(claim: Claim): CachedGrant | 'held' | 'none' {
    let held = 0;
    for (const grant of this.#grants) {
      if (!grant.canServe(claim)) grant.expire();
      else if (grant.isIdle) return grant;
      else held++;
    }
    const { mode, limit, permits } = claim;
    const isFull = limit === undefined ? conflicts(mode, mode) : (held + 1) * permits > limit;
    return held > 0 && isFull ? 'held' : 'none';
  }

  async #askServer(claim: Claim, wait: Wait): Promise<Grant | null> {
    this.#callersAtServer++;
    try {
      if (this.#releases.size > 0) await wait.unlessAbandoned(Promise.all(this.#releases));
      const grant = await this.runtime.engine.acquire(claim, wait);
      if (!grant || !claim.lingerMs || wait.abandoned) return grant;
      const cached = new CachedGrant(this, claim, grant);
      this.#grants.add(cached);
      return cached;
    } finally {
      this.#callersAtServer--;
    }
  }

  #removeIfUnused(): void {
    if (this.#grants.size + this.#releases.size + this.#callers === 0) this.#onUnused();
  }
}

/** A grant that one hold after another uses until it expires. Any change to it makes it expire. */
class CachedGrant implements Grant {
  readonly liveness: Liveness;
  readonly #name: CachedName;
  readonly #claim: Claim;
  readonly #grant: Grant;
  readonly #expiresAt: number;
  readonly #cancelTimer: Cancel;
  #state: 'held' | 'idle' | 'expired' = 'held';

  constructor(name: CachedName, claim: Claim, grant: Grant) {
    const { clock } = name.runtime;
    this.liveness = grant.liveness;
    this.#name = name;
    this.#claim = claim;
    this.#grant = grant;
    this.#expiresAt = clock.now() + (claim.lingerMs ?? 0);
    this.#cancelTimer = clock.at(this.#expiresAt, () => this.expire());
  }

  get isIdle(): boolean {
    return this.#state === 'idle';
  }

  canServe(claim: Claim): boolean {
    return this.#isCurrent() && GRANT_FIELDS.every((field) => claim[field] === this.#claim[field]);
  }

  take({ lingerMs = 0 }: Claim): this {
    this.#state = 'held';
    // This caller's release must not be put off for longer than its own setting allows.
    if (lingerMs < (this.#claim.lingerMs ?? 0)) this.expire();
    return this;
  }

  /** Ends reuse. An idle grant is given back now, and a held one by its hold. */
  expire(): void {
    if (this.#state === 'expired') return;
    const { isIdle } = this;
    this.#state = 'expired';
    this.#cancelTimer();
    this.#name.onExpired(this, isIdle ? this.#giveBack() : undefined);
  }

  async release(): Promise<boolean> {
    if (this.#state === 'held' && this.#name.keepsGrants && this.#isCurrent()) {
      this.#state = 'idle';
      this.#name.wakeCallers();
      return true;
    }
    this.expire();
    return this.#grant.release();
  }

  renew(leaseMs: number | undefined): Promise<void> {
    if (leaseMs !== undefined) this.expire();
    return this.#grant.renew(leaseMs);
  }

  get whyWaitersAreHidden(): string | undefined {
    return this.#grant.whyWaitersAreHidden;
  }

  get setNote(): Grant['setNote'] {
    const setNote = this.#grant.setNote?.bind(this.#grant);
    if (!setNote) return undefined;
    return (note) => {
      this.expire();
      return setNote(note);
    };
  }

  fence(): Promise<number> {
    if (!this.#grant.drawsNewTokens) this.expire();
    return this.#grant.fence();
  }

  upgrade(mode: Mode, wait: Wait): Promise<boolean> {
    // An idle grant for a reader would be in the way.
    this.#name.expireAll();
    return this.#grant.upgrade(mode, wait);
  }

  downgrade(mode: Mode): Promise<void> {
    this.expire();
    return this.#grant.downgrade(mode);
  }

  detach(): string {
    this.expire();
    return this.#grant.detach?.() as string;
  }

  /** Reads the clock, since a loop of holds can run for a while before a timer fires. */
  #isCurrent(): boolean {
    const now = this.#name.runtime.clock.now();
    return now < this.#expiresAt && !this.liveness.check(now);
  }

  /** Never rejects. It keeps the process alive, as any release does. */
  #giveBack(): Promise<unknown> {
    const { runtime } = this.#name;
    const now = runtime.clock.now();
    const released = awaitRelease(runtime, this.#grant.release(), now, this.liveness.expiresAt(now), ignore);
    runtime.background(released);
    return released;
  }
}
