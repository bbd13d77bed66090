import type { Claim } from '../../core/contracts.ts';
import { LockError } from '../../core/errors.ts';
import type { Mode } from '../../core/modes.ts';
import { AGAIN } from '../../core/poll.ts';
import { jitter } from '../../core/retry.ts';
import type { Wait } from '../../core/wait.ts';
import { type Call, coalesce } from '../../util/coalesce.ts';
import { ignore } from '../../util/errors.ts';
import { groupBy } from '../../util/group-by.ts';
import { lazy } from '../../util/lazy.ts';
import type { KeyPart, ServerLock } from './adapter.ts';
import type { SessionLock } from './local-locks.ts';
import type { Locker } from './locker.ts';

/** Each permit is an entry in the server's lock table. */
const MAX_PERMITS = 1024;
/** How many slots to probe at first and at most, in one round trip. */
const FIRST_WINDOW = 16;
const WIDEST_WINDOW = 512;

/** A lock, and the call that frees it with whatever belongs to it. */
export interface Releasable {
  readonly lock: SessionLock;
  release(): Promise<boolean>;
}

interface PermitRequest {
  readonly claim: Claim;
  readonly leaseMs: number | undefined;
  readonly wait: Wait;
}

type SlotCall = Call<PermitRequest, number[] | undefined>;

/** The slots of one semaphore that this process holds or is trying for. */
interface LocalSlots {
  readonly taken: Set<number>;
  /** Every slot below this one is taken. */
  lowestFree: number;
}

/**
 * A semaphore is one exclusive lock for each permit (its slots) and a gate. Waiters queue for the gate. The one who
 * has it watches the slots, and keeps newcomers out. Nobody waits while holding a slot, so there is no deadlock.
 */
export class Semaphores {
  readonly #locker: Locker;
  /** Shared where the server has that, so that two probes do not see each other. */
  readonly #probeMode: Mode;
  readonly #slots = new Map<string, LocalSlots>();

  constructor(locker: Locker) {
    this.#locker = locker;
    this.#probeMode = locker.adapter.modes.includes('shared') ? 'shared' : 'exclusive';
  }

  async take(request: PermitRequest): Promise<Releasable | null> {
    const { claim, wait } = request;
    if (claim.permits > MAX_PERMITS) {
      const message = `a session lock takes at most ${MAX_PERMITS} permits at once; use ?engine=lease for more`;
      throw new LockError('UNSUPPORTED', message);
    }
    let gate: Releasable | undefined;
    const attempt = async () => {
      if (gate?.lock.connection.liveness.check()) {
        await gate.release();
        gate = undefined;
      }
      const permits = await (gate ? this.#search(request) : this.#tryAsNewcomer(request));
      if (permits || gate || wait.over) return permits ?? this.#locker.busy();
      wait.blocked();
      gate = await this.#takeGate(request);
      return gate ? AGAIN : this.#locker.busy();
    };
    try {
      return await wait.poll<Releasable>(attempt);
    } finally {
      await gate?.release();
    }
  }

  async #tryAsNewcomer(request: PermitRequest): Promise<Releasable | null> {
    const { claim, leaseMs, wait } = request;
    // The probe of the gate travels with a guess at the slots, so an uncontended semaphore costs one round trip.
    const probed = this.#locker.probe([this.#part(claim, 'gate', this.#probeMode)], leaseMs, wait);
    probed.catch(ignore);
    const guessed = await this.#trySlots(request, this.#untaken(claim, 0, claim.permits));
    let isOpen = false;
    try {
      [isOpen = false] = await probed;
    } finally {
      if (!isOpen) await guessed?.release();
    }
    return isOpen ? (guessed ?? this.#search(request)) : null;
  }

  /** Queues for the gate, and then wakes the wait whenever a permit is released, here or in another process. */
  async #takeGate(request: PermitRequest): Promise<Releasable | undefined> {
    const locker = this.#locker;
    const gate = this.#part(request.claim, 'gate', 'exclusive');
    const lock = await locker.take({ ...request, parts: [gate] });
    if (!lock) return undefined;
    const { pipeline } = lock.connection;
    const wake = (): void => request.wait.wake();
    const stopLocal = locker.releases.add(gate.key, wake);
    // Without notifications the wait still polls.
    const stopRemote = await pipeline.call(async (session) => session.listen?.(gate.key, wake)).catch(ignore);
    const release = lazy((): Promise<boolean> => {
      stopLocal();
      stopWatchingWait();
      if (stopRemote) pipeline.call(async () => stopRemote()).catch(ignore);
      return locker.release(lock);
    });
    // The last search may be stuck on another connection, and must not keep everybody else out meanwhile.
    const stopWatchingWait = request.wait.onOver(release);
    if (request.wait.over) void release();
    return { lock, release };
  }

  /** Returns `null` only after seeing too few free slots: losing a race for some does not make it busy. */
  async #search(request: PermitRequest): Promise<Releasable | null> {
    for (let races = 0; !request.wait.abandoned; races++) {
      const slots = await this.#findSlots(request);
      if (!slots) return null;
      const permits = await this.#trySlots(request, slots);
      if (permits) return permits;
      if (races > 0) await this.#locker.context.clock.sleep(jitter(Math.min(races, 20)));
    }
    return null;
  }

  /** Returns free slots, if there are enough. The callers of one tick share one search, and get different slots. */
  readonly #findSlots = coalesce<PermitRequest, number[] | undefined>((calls) => {
    const groups = groupBy(calls, ({ input: { claim } }) => `${claim.resource.key} ${claim.limit}`);
    return Promise.all([...groups.values()].map((group) => this.#allot(group)));
  });

  async #allot(calls: readonly [SlotCall, ...SlotCall[]]): Promise<void> {
    const wanted = calls.reduce((sum, { input }) => sum + input.claim.permits, 0);
    try {
      const free = await this.#findFree(calls[0].input, wanted);
      // A random choice makes it unlikely that two processes want the same slots.
      let next = Math.floor(Math.random() * Math.max(0, free.length - wanted + 1));
      for (const { input, resolve } of calls) {
        const end = next + input.claim.permits;
        resolve(end <= free.length ? free.slice(next, end) : undefined);
        if (end <= free.length) next = end;
      }
    } catch (error) {
      for (const { reject } of calls) reject(error);
    }
  }

  /** Probes upwards from slot 0, so the work depends on how many are held and not on the limit. */
  async #findFree({ claim, leaseMs }: PermitRequest, wanted: number): Promise<number[]> {
    const free: number[] = [];
    for (let from = 0, width = FIRST_WINDOW + wanted - 1; free.length < wanted; width *= 4) {
      const slots = this.#untaken(claim, from, Math.min(width, WIDEST_WINDOW));
      if (slots.length === 0) break;
      const parts = slots.map((slot) => this.#part(claim, slot, this.#probeMode));
      const answers = await this.#locker.probe(parts, leaseMs);
      free.push(...slots.filter((_, i) => answers[i]));
      from = Math.max(...slots) + 1;
    }
    return free;
  }

  async #trySlots(request: PermitRequest, slots: readonly number[]): Promise<Releasable | null> {
    const { claim } = request;
    const { key } = claim.resource;
    const local = this.#slots.get(key) ?? { taken: new Set(), lowestFree: 0 };
    if (slots.length < claim.permits || slots.some((slot) => local.taken.has(slot))) return null;
    for (const slot of slots) local.taken.add(slot);
    while (local.taken.has(local.lowestFree)) local.lowestFree++;
    this.#slots.set(key, local);
    const forget = (): void => {
      for (const slot of slots) local.taken.delete(slot);
      local.lowestFree = Math.min(local.lowestFree, ...slots);
      if (local.taken.size === 0) this.#slots.delete(key);
    };

    let lock: SessionLock | null = null;
    try {
      lock = await this.#locker.try({
        ...request,
        parts: slots.map((slot) => this.#part(claim, slot, 'exclusive')),
      });
    } finally {
      if (!lock) forget();
    }
    if (!lock) return null;
    const release = (): Promise<boolean> => {
      forget();
      return this.#locker.release(lock, this.#part(claim, 'gate', this.#probeMode));
    };
    return { lock, release };
  }

  /** Returns the first `count` slots from `from` that this process is not using. */
  #untaken({ resource, limit = 1 }: Claim, from: number, count: number): number[] {
    const local = this.#slots.get(resource.key);
    const slots: number[] = [];
    for (let slot = Math.max(from, local?.lowestFree ?? 0); slot < limit && slots.length < count; slot++)
      if (!local?.taken.has(slot)) slots.push(slot);
    return slots;
  }

  #part(claim: Claim, part: KeyPart, mode: Mode): ServerLock {
    return { key: this.#locker.adapter.key(claim.resource, part), mode, claim };
  }
}
