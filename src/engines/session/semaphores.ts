import type { Claim } from '../../core/contracts.ts';
import { LockError } from '../../core/errors.ts';
import type { Mode } from '../../core/modes.ts';
import { jitter } from '../../core/retry.ts';
import type { Wait } from '../../core/wait.ts';
import { ignore } from '../../util/errors.ts';
import type { KeyPart, ServerLock } from './adapter.ts';
import type { Holding } from './holdings.ts';
import type { Locker } from './locker.ts';

/** Each permit is an entry in the server's lock table, or an open file. */
const MOST_PERMITS = 1024;
const FIRST_WINDOW = 16;
const WIDEST_WINDOW = 512;

/** Permits in hand. */
export interface Permits {
  readonly holding: Holding;
  release(): Promise<boolean>;
}

/**
 * A semaphore is a row of exclusive locks, its slots, and a gate. Waiters queue on the gate, and the one who has it
 * watches the slots while newcomers stand back. Nobody waits with a slot in hand, so there is no deadlock.
 */
export class Semaphores {
  readonly #locker: Locker;
  /** Shared where the server has that, so that two who are only looking do not see each other. */
  readonly #probeMode: Mode;
  /** By name, the slots that this process has or is trying for. */
  readonly #taken = new Map<string, Set<number>>();

  constructor(locker: Locker) {
    this.#locker = locker;
    this.#probeMode = locker.adapter.modes.includes('shared') ? 'shared' : 'exclusive';
  }

  async take(claim: Claim, leaseMs: number | undefined, wait: Wait): Promise<Permits | null> {
    if (claim.permits > MOST_PERMITS) {
      const message = `a session lock takes at most ${MOST_PERMITS} permits at once; use ?engine=lease for more`;
      throw new LockError('UNSUPPORTED', message);
    }
    for (;;) {
      try {
        const permits = await this.#tryAsNewcomer(claim, leaseMs);
        if (permits) return permits;
        wait.blocked();
        return wait.over ? null : await this.#queue(claim, leaseMs, wait);
      } catch (error) {
        await wait.retry(error);
      }
    }
  }

  async #tryAsNewcomer(claim: Claim, leaseMs: number | undefined): Promise<Permits | null> {
    const gate = this.#target(claim, 'gate', this.#probeMode);
    // The look at the gate travels with a guess at the slots, which makes one round trip when all is quiet.
    const looked = this.#locker.probe({ targets: [gate], leaseMs });
    looked.catch(ignore);
    const guessed = await this.#trySlots(claim, leaseMs, this.#untaken(claim, 0, claim.permits));
    let isOpen = false;
    try {
      [isOpen = false] = await looked;
    } finally {
      if (!isOpen) await guessed?.release();
    }
    return isOpen ? (guessed ?? this.#search(claim, leaseMs)) : null;
  }

  async #queue(claim: Claim, leaseMs: number | undefined, wait: Wait): Promise<Permits | null> {
    const locker = this.#locker;
    const gate = this.#target(claim, 'gate', 'exclusive');
    const front = await locker.take({ targets: [gate], leaseMs }, wait);
    if (!front) return null;
    const wake = (): void => wait.wake();
    const stopListeningHere = locker.holdings.listen(gate.key, wake);
    let stopListening: (() => unknown) | undefined;
    try {
      stopListening = await front.connection.pipeline.call(async (session) =>
        session.listen?.(gate.key, wake),
      );
      for (;;) {
        const permits = await this.#search(claim, leaseMs);
        if (permits) return permits;
        wait.blocked();
        await locker.pause(gate.key, wait);
        if (wait.over) return null;
      }
    } finally {
      stopListeningHere();
      if (stopListening) front.connection.pipeline.call(async () => stopListening?.()).catch(ignore);
      await locker.release(front);
    }
  }

  /** Gives `null` only after seeing too few free slots: losing a race for some does not make it busy. */
  async #search(claim: Claim, leaseMs: number | undefined): Promise<Permits | null> {
    for (let races = 0; ; races++) {
      const free = await this.#findFree(claim, leaseMs);
      if (free.length < claim.permits) return null;
      const first = Math.floor(Math.random() * (free.length - claim.permits + 1));
      const permits = await this.#trySlots(claim, leaseMs, free.slice(first, first + claim.permits));
      if (permits) return permits;
      if (races > 0) await this.#locker.context.clock.sleep(jitter(Math.min(races, 20)));
    }
  }

  /** Looks upwards from slot 0, so the work depends on how many are held and not on the limit. */
  async #findFree(claim: Claim, leaseMs: number | undefined): Promise<number[]> {
    const free: number[] = [];
    for (let from = 0, width = FIRST_WINDOW; free.length < claim.permits; ) {
      const slots = this.#untaken(claim, from, width);
      if (slots.length === 0) break;
      const targets = slots.map((slot) => this.#target(claim, slot, this.#probeMode));
      const answers = await this.#locker.probe({ targets, leaseMs });
      free.push(...slots.filter((_, i) => answers[i]));
      from = Math.max(...slots) + 1;
      width = Math.min(width * 4, WIDEST_WINDOW);
    }
    return free;
  }

  async #trySlots(claim: Claim, leaseMs: number | undefined, slots: number[]): Promise<Permits | null> {
    const { key } = claim.resource;
    const taken = this.#taken.get(key) ?? new Set();
    if (slots.length < claim.permits || slots.some((slot) => taken.has(slot))) return null;
    for (const slot of slots) taken.add(slot);
    this.#taken.set(key, taken);
    const forget = (): void => {
      for (const slot of slots) taken.delete(slot);
      if (taken.size === 0) this.#taken.delete(key);
    };

    const targets = slots.map((slot) => this.#target(claim, slot, 'exclusive'));
    let holding: Holding | null = null;
    try {
      holding = await this.#locker.try({ targets, leaseMs });
    } finally {
      if (!holding) forget();
    }
    if (!holding) return null;
    const release = (): Promise<boolean> => {
      forget();
      return this.#locker.release(holding, this.#target(claim, 'gate', this.#probeMode));
    };
    return { holding, release };
  }

  #untaken({ resource, limit = 1 }: Claim, from: number, count: number): number[] {
    const taken = this.#taken.get(resource.key);
    const slots: number[] = [];
    for (let slot = from; slot < limit && slots.length < count; slot++)
      if (!taken?.has(slot)) slots.push(slot);
    return slots;
  }

  #target(claim: Claim, part: KeyPart, mode: Mode): ServerLock {
    return { key: this.#locker.adapter.key(claim.resource, part), mode, claim };
  }
}
