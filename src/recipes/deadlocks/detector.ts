import { randomUUID } from 'node:crypto';
import type { DeadlockWatcher, Wanted } from '../../core/deadlocks.ts';
import { LockError } from '../../core/errors.ts';
import { currentFrames, type Frame } from '../../core/frames.ts';
import { showName } from '../../core/names.ts';
import type { AnyHold } from '../../core/nested-hold.ts';
import type { Runtime } from '../../core/runtime.ts';
import type { Wait } from '../../core/wait.ts';
import type { Cancel } from '../../util/clock.ts';
import { printable } from '../../util/text.ts';
import { type BlockedHold, StuckWaiters, type Waiter } from './graph.ts';
import { type LongWaits, SharedWaits } from './shared-waits.ts';

/** A wait costs only a timer until it is this old. */
const LONG_WAIT_MS = 1000;
/** Waits that become long within this time of each other share one check. */
const CHECK_DELAY_MS = 50;

interface Watched {
  readonly id: string;
  readonly wait: Wait;
  readonly wanted: Wanted;
  readonly frames: readonly Frame[];
  readonly cancelTimer: Cancel;
}

/** Watches the waits of callers that hold other locks, and fails one wait of each cycle. */
export class DeadlockDetector implements DeadlockWatcher, LongWaits {
  readonly #runtime: Runtime;
  /** Makes this `Locks`'s ids unique among processes. */
  readonly #clientId = randomUUID().slice(-12);
  readonly #ids = new WeakMap<object, string>();
  readonly #watched = new Map<Wait, Watched>();
  /** By id, oldest first. */
  readonly #long = new Map<string, Watched>();
  /** Absent where there is no store. Only cycles within this `Locks` are found then. */
  readonly #shared: SharedWaits | undefined;
  #lastId = 0;
  #isCheckDue = false;

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
    this.#shared = runtime.engine.store && new SharedWaits(runtime, this.#clientId, this);
  }

  watch(wait: Wait, wanted: Wanted): void {
    const frames = currentFrames();
    if (wait.isTry || (frames.length === 0 && !wanted.earlier?.length)) return;
    const id = this.#idOf(wait);
    const waiter = this.#describe({ id, wanted, frames });
    if (waiter.holds.length === 0) return;
    if (new StuckWaiters([waiter]).waiters.size > 0) {
      const message = `deadlock: asked for lock ${waiter.name} inside a callback that holds it; with reentrant: true, run and tryRun enter it again`;
      throw new LockError('DEADLOCK', message, { lockName: wanted.claim.resource.name });
    }
    const cancelTimer = this.#runtime.clock.after(LONG_WAIT_MS, () => this.#addLong(watched));
    const watched: Watched = { id, wait, wanted, frames, cancelTimer };
    this.#watched.set(wait, watched);
  }

  forget(wait: Wait): void {
    const watched = this.#watched.get(wait);
    if (!watched) return;
    this.#watched.delete(wait);
    watched.cancelTimer();
    if (this.#long.delete(watched.id) && this.#long.size === 0) this.#shared?.wake();
  }

  current(): Waiter[] {
    return [...this.#long.values()]
      .filter(({ wait }) => !wait.abandoned && wait.remainingMs > 0)
      .map((watched) => this.#describe(watched))
      .filter(({ holds }) => holds.length > 0);
  }

  fail([victim, ...others]: readonly [Waiter, ...Waiter[]]): void {
    const watched = this.#long.get(victim.id);
    if (!watched) return;
    const steps = others.map(({ owner, name }) => `held by ${owner}, which waits for ${name}, `).join('');
    const message = `deadlock: this caller waits for lock ${victim.name}, ${printable(steps)}held by this caller`;
    const lockName = watched.wanted.claim.resource.name;
    this.forget(watched.wait);
    watched.wait.abandon(new LockError('DEADLOCK', message, { lockName, holder: others[0]?.owner }));
  }

  #addLong(watched: Watched): void {
    this.#long.set(watched.id, watched);
    if (this.#isCheckDue) return;
    this.#isCheckDue = true;
    this.#runtime.clock.after(CHECK_DELAY_MS, () => {
      this.#isCheckDue = false;
      this.#failLocalCycles();
      if (this.#long.size > 0) this.#shared?.start();
    });
  }

  /** Cycles within this `Locks` need no store, so they are found even when that is down. The newest wait of each fails. */
  #failLocalCycles(): void {
    for (let waiters = this.current().reverse(); ; ) {
      const stuck = new StuckWaiters(waiters);
      const cycle = stuck.findCycle(waiters);
      if (!cycle) return;
      this.fail(cycle);
      waiters = [...stuck.waiters].filter((waiter) => waiter !== cycle[0]);
    }
  }

  #describe({ id, wanted, frames }: Pick<Watched, 'id' | 'wanted' | 'frames'>): Waiter {
    const { claim, earlier = [], turnIn, upgrading } = wanted;
    const { resource, mode, permits, limit, owner = this.#runtime.settings.owner } = claim;
    const awaiting = frames.filter(({ state }) => state === 'running').map(({ hold }) => hold);
    const holds = [...awaiting, ...earlier].flatMap((hold) => this.#describeHold(hold));
    return {
      id,
      owner,
      name: showName(resource.name),
      ...(turnIn ? this.#turnIn(turnIn) : { key: resource.key, mode, permits, limit }),
      upgrades: upgrading && this.#idOf(upgrading),
      holds: [...new Map(holds.map((hold) => [hold.id, hold])).values()],
    };
  }

  /** A nested call holds its turn, and keeps the holds around it from ending. */
  #describeHold(hold: AnyHold): BlockedHold[] {
    const { claim, enclosing, mode } = hold;
    if (!claim || !hold.belongsTo(this.#runtime) || !hold.isHeld()) return [];
    const id = this.#idOf(hold);
    if (!enclosing) return [{ id, key: claim.resource.key, mode, permits: claim.permits }];
    return [{ id, ...this.#turnIn(enclosing) }, ...this.#describeHold(enclosing.hold)];
  }

  /** In the graph, the turn under a re-entrant hold is a mutex like any other. */
  #turnIn(frame: Frame): Omit<BlockedHold, 'id'> {
    return { key: this.#idOf(frame), mode: 'exclusive', permits: 1 };
  }

  #idOf(object: object): string {
    const id = this.#ids.get(object) ?? `${this.#clientId}.${++this.#lastId}`;
    this.#ids.set(object, id);
    return id;
  }
}
