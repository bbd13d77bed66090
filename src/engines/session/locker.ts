import type { Context } from '../../core/contracts.ts';
import { conflicts } from '../../core/modes.ts';
import { jitter } from '../../core/retry.ts';
import type { Wait } from '../../core/wait.ts';
import { ignore } from '../../util/errors.ts';
import type { LockCommand, ServerLock, SessionAdapter } from './adapter.ts';
import type { Connection } from './connection.ts';
import { type Holding, Holdings } from './holdings.ts';
import { Pool } from './pool.ts';
import { nextSliceMs, SLICE_MS, within } from './slices.ts';

const POLL_MS = 100;

/** What to take, all on one connection. */
export interface Request {
  readonly targets: readonly ServerLock[];
  readonly leaseMs: number | undefined;
  /** It may be converted later, and only a connection of its own can block for that. */
  readonly wantsPrivacy?: boolean;
}

export function toStep(action: LockCommand['action'], { key, mode, claim }: ServerLock): LockCommand {
  return { action, key, mode, claim };
}

/** Takes and frees the server's locks over a pool of connections. */
export class Locker {
  readonly adapter: SessionAdapter;
  readonly context: Context;
  readonly pool: Pool;
  readonly holdings = new Holdings();

  constructor(adapter: SessionAdapter, context: Context) {
    this.adapter = adapter;
    this.context = context;
    this.pool = new Pool(adapter, context);
  }

  /** Tries, and then waits until `wait` is over. */
  async take(request: Request, wait: Wait): Promise<Holding | null> {
    for (;;) {
      try {
        const holding = (await this.try(request)) ?? (await this.#await(request, wait));
        if (holding || wait.over) return holding;
      } catch (error) {
        await wait.retry(error);
      }
    }
  }

  async try(request: Request): Promise<Holding | null> {
    const { targets, leaseMs } = request;
    for (let turn = 0; ; turn++) {
      const local = this.holdings.ofAny(targets);
      const rival = local.find(({ trying }) => trying);
      if (rival) {
        const isWon = await rival.trying?.then(Boolean, ignore);
        // From the second turn on, the rival asked after this call began, so its "busy" is ours too.
        if (isWon === false && turn > 0 && isSame(rival.targets, targets)) return null;
        continue;
      }
      if (local.some((holding) => isInWay(holding, targets))) return null;

      // A connection that has the key would be granted it again, ahead of any writer in the queue.
      const holders = local.map(({ connection }) => connection);
      const own = request.wantsPrivacy ? this.pool.reserve(leaseMs) : undefined;
      const twin = own || local.length === 0 ? undefined : this.#twinOf(request);
      const connection = own ?? this.pool.share(leaseMs, holders);
      if (!twin) return connection ? await this.#tryOn(connection, targets) : null;
      if (connection && !(await this.#probeOn(connection, targets)).every(Boolean)) return null;
      if (this.#twinOf(request) === twin) return join(twin);
    }
  }

  /** Says which of the targets are free. They are ones that no two holds can share. */
  async probe({ targets, leaseMs }: Request): Promise<boolean[]> {
    const foreign = targets.filter(({ key }) => this.holdings.of(key).length === 0);
    const connection = foreign.length > 0 ? this.pool.share(leaseMs) : undefined;
    const answers = connection ? await this.#probeOn(connection, foreign) : [];
    const free = new Set(foreign.filter((_, i) => answers[i]));
    return targets.map((target) => free.has(target));
  }

  /** Gives up one share in a holding, and says whether it still stood. `bell` is rung afterwards. */
  async release(holding: Holding, bell?: ServerLock): Promise<boolean> {
    const { connection, targets } = holding;
    const stands = !connection.liveness.check();
    if (--holding.count > 0) return stands;
    this.holdings.remove(holding);
    const unlocked = stands && this.unlock(connection, targets);
    if (stands && bell && connection.pipeline.canListen)
      connection.pipeline.step(toStep('notify', bell)).catch(ignore);
    connection.removeHold();
    const wasHeld = await unlocked;
    this.pool.giveBack(connection);
    for (const { key } of bell ? [bell] : targets) this.holdings.ring(key);
    return wasHeld;
  }

  /** Gives `false` if the session had ended, or had lost a lock and so cannot be trusted with the others. */
  async unlock(connection: Connection, targets: readonly ServerLock[]): Promise<boolean> {
    const only = targets.length === 1 && targets[0];
    try {
      const wereHeld = only
        ? await connection.pipeline.step(toStep('unlock', only))
        : (await send(connection, 'unlock', targets.toReversed())).every(Boolean);
      if (wereHeld) return true;
      connection.end('the server no longer had one of its locks');
    } catch {}
    return false;
  }

  /** Pauses between tries. */
  async pause(key: string, wait: Wait): Promise<void> {
    const stopListening = this.holdings.listen(key, () => wait.wake());
    await wait.sleep(jitter(this.context.pollMs ?? POLL_MS));
    stopListening();
  }

  /** A holding of this process that the request could share. */
  #twinOf({ targets, leaseMs }: Request): Holding | undefined {
    return this.holdings
      .of(keyOf(targets))
      .find(
        (holding) =>
          holding.count > 0 &&
          holding.connection.leaseMs === leaseMs &&
          isSame(holding.targets, targets) &&
          !isInWay(holding, targets),
      );
  }

  async #probeOn(connection: Connection, targets: readonly ServerLock[]): Promise<boolean[]> {
    try {
      return await send(connection, 'probe', targets);
    } finally {
      this.pool.giveBack(connection);
    }
  }

  #tryOn(connection: Connection, targets: readonly ServerLock[]): Promise<Holding | null> {
    const holding: Holding = { connection, targets, count: 0, trying: undefined, isConverting: false };
    this.holdings.add(holding);
    holding.trying = this.#attempt(holding);
    return holding.trying;
  }

  async #attempt(holding: Holding): Promise<Holding | null> {
    const { connection, targets } = holding;
    const sentAt = this.context.clock.now();
    const won: ServerLock[] = [];
    const failures: unknown[] = [];
    // Each is heard out, since a large request spans batches and only one of them may fail.
    const tries = targets.map((target) =>
      connection.pipeline.step(toStep('try', target)).then(
        (isWon) => isWon && won.push(target),
        (error: unknown) => failures.push(error),
      ),
    );
    try {
      await (tries.length === 1 ? tries[0] : Promise.all(tries));
      if (failures.length > 0) throw failures[0];
      if (won.length < targets.length) return null;
      await connection.addHold(sentAt);
      return join(holding);
    } finally {
      if (holding.count === 0) await this.#withdraw(connection, won);
      if (holding.count === 0) this.holdings.remove(holding);
      holding.trying = undefined;
    }
  }

  /** Queues at the server if a connection can be spared, and otherwise lets a moment pass. */
  async #await(request: Request, wait: Wait): Promise<Holding | null> {
    const key = keyOf(request.targets);
    wait.blocked(this.adapter.holderOf?.(key));
    if (wait.over) return null;
    const connection = this.pool.reserve(request.leaseMs);
    // A server that has no connection left to give can still be polled.
    if (connection && (await connection.pipeline.opened)) return this.#queueOn(connection, request, wait);
    await this.pause(key, wait);
    return null;
  }

  async #queueOn(connection: Connection, request: Request, wait: Wait): Promise<Holding | null> {
    const { targets, wantsPrivacy = false } = request;
    const { clock } = this.context;
    // A frozen waiter stays in the server's queue until its slice ends.
    const usualSliceMs = Math.min(
      this.adapter.timing?.maxWaitMs ?? SLICE_MS,
      (request.leaseMs ?? Infinity) / 2,
    );
    const won: ServerLock[] = [];
    let holding: Holding | undefined;
    try {
      let sentAt = clock.now();
      for (const target of targets) {
        for (let isWon = false; !isWon; ) {
          if (wait.over) return null;
          sentAt = clock.now();
          const sliceMs = nextSliceMs(usualSliceMs, sentAt - wait.startedAt, Date.now());
          const waitMs = within(wait, sliceMs);
          const undo = [toStep('unlock', target)];
          isWon = await connection.pipeline.block(
            (session) => session.wait(target, waitMs),
            waitMs,
            wait,
            undo,
          );
        }
        won.push(target);
      }
      // Otherwise every reader who had to wait would keep a connection.
      const twin = wantsPrivacy ? undefined : this.#twinOf(request);
      if (twin) return join(twin);
      await connection.addHold(sentAt);
      connection.isPrivate = wantsPrivacy;
      holding = { connection, targets, count: 1, trying: undefined, isConverting: false };
      this.holdings.add(holding);
      return holding;
    } finally {
      if (!holding) await this.#withdraw(connection, won);
    }
  }

  async #withdraw(connection: Connection, won: readonly ServerLock[]): Promise<void> {
    if (won.length > 0) await this.unlock(connection, won);
    this.pool.giveBack(connection);
  }
}

/** The key of the lock itself. */
function keyOf(targets: readonly ServerLock[]): string {
  return targets.at(-1)?.key ?? '';
}

function send(
  connection: Connection,
  action: LockCommand['action'],
  targets: readonly ServerLock[],
): Promise<boolean[]> {
  return Promise.all(targets.map((target) => connection.pipeline.step(toStep(action, target))));
}

function join(holding: Holding): Holding {
  holding.count++;
  return holding;
}

function isSame(a: readonly ServerLock[], b: readonly ServerLock[]): boolean {
  return a.length === b.length && a.every(({ key, mode }, i) => key === b[i]?.key && mode === b[i].mode);
}

/** One that is being converted counts as a writer in the queue. */
function isInWay({ targets: held, isConverting }: Holding, targets: readonly ServerLock[]): boolean {
  return isConverting || held.some((a) => targets.some((b) => a.key === b.key && conflicts(a.mode, b.mode)));
}
