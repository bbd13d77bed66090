import type { Claim, Grant } from '../../core/contracts.ts';
import { LockError } from '../../core/errors.ts';
import type { Liveness } from '../../core/liveness.ts';
import type { Mode } from '../../core/modes.ts';
import type { Wait } from '../../core/wait.ts';
import type { ServerLock, Session, SessionAdapter } from './adapter.ts';
import type { Holding } from './holdings.ts';
import { type Locker, toStep } from './locker.ts';
import { SLICE_MS, within } from './slices.ts';

/** What to lock for a mode. Where the server has no update mode, that is an exclusive gate and a shared lock. */
export function targetsFor(
  adapter: SessionAdapter,
  claim: Claim,
  mode: Mode,
): [ServerLock] | [ServerLock, ServerLock] {
  const key = adapter.key(claim.resource);
  if (mode !== 'update' || adapter.modes.includes(mode)) return [{ key, mode, claim }];
  return [
    { key: adapter.key(claim.resource, 'gate'), mode: 'exclusive', claim },
    { key, mode: 'shared', claim },
  ];
}

/** One hold's share in a holding. */
export class SessionGrant implements Grant {
  readonly liveness: Liveness;
  readonly release: () => Promise<boolean>;
  readonly #locker: Locker;
  readonly #claim: Claim;
  readonly #holding: Holding;

  constructor(locker: Locker, claim: Claim, holding: Holding, release = () => locker.release(holding)) {
    this.liveness = holding.connection.liveness;
    this.release = release;
    this.#locker = locker;
    this.#claim = claim;
    this.#holding = holding;
  }

  async renew(leaseMs: number | undefined): Promise<void> {
    const { connection } = this.#holding;
    if (leaseMs !== undefined && leaseMs !== connection.leaseMs && this.#locker.adapter.hasLeases) {
      const message = "a session lock's lease is its connection's, and cannot be changed; use ?engine=lease";
      throw new LockError('UNSUPPORTED', message);
    }
    await connection.renew();
  }

  async fence(): Promise<number> {
    const token = await this.#locker.adapter.store.nextToken();
    await this.#holding.connection.renew();
    return token;
  }

  async upgrade(mode: Mode, wait: Wait): Promise<boolean> {
    const holding = this.#holding;
    const { connection } = holding;
    const { adapter } = this.#locker;
    // Pings can go only between slices.
    const sliceMs = Math.min(
      adapter.timing?.maxWaitMs ?? SLICE_MS,
      SLICE_MS,
      (connection.leaseMs ?? Infinity) / 6,
    );
    holding.isConverting = true;
    try {
      // The first attempt does not block: its answer tells a busy lock from a silent server.
      for (let waitMs = 0; ; ) {
        const outcome = await this.#convert(mode, waitMs, wait).catch((error: unknown) => wait.retry(error));
        if (outcome === 'done') return true;
        if (outcome) wait.blocked();
        const canQueue = outcome === 'refused' && connection.isPrivate;
        if (!canQueue) await this.#locker.pause(adapter.key(this.#claim.resource), wait);
        if (wait.over) return false;
        waitMs = canQueue ? within(wait, sliceMs) : 0;
      }
    } finally {
      holding.isConverting = false;
    }
  }

  async downgrade(mode: Mode): Promise<void> {
    await this.#convert(mode, 0);
  }

  /** `stuck` means that the server could not be asked: others share the holding, or somebody has the gate. */
  async #convert(mode: Mode, waitMs: number, wait?: Wait): Promise<'done' | 'refused' | 'stuck'> {
    const locker = this.#locker;
    const holding = this.#holding;
    const { connection, targets: before } = holding;
    const after = targetsFor(locker.adapter, this.#claim, mode);
    const [from, to] = [before.at(-1), after.at(-1)];
    if (!from || !to || holding.count > 1) return 'stuck';
    const [oldGate, newGate] = [before.slice(0, -1), after.slice(0, -1)];
    if (newGate.length > oldGate.length && !(await this.#takeGate(after[0]))) return 'stuck';

    const { pipeline } = connection;
    const request = async (session: Session): Promise<boolean> =>
      from.mode === to.mode || (await session.convert?.(to, from.mode, waitMs)) === true;
    let isDone = false;
    try {
      isDone = await (wait ? pipeline.block(request, waitMs, wait) : pipeline.call(request));
      return isDone ? 'done' : 'refused';
    } finally {
      // An upgraded hold keeps its gate, so that it can go back.
      const gate = holding.targets.slice(0, -1);
      const keepsGate = isDone ? mode === 'update' || mode === 'exclusive' : oldGate.length > 0;
      locker.holdings.retarget(holding, [...(keepsGate ? gate : []), isDone ? to : from]);
      if (!keepsGate) await locker.unlock(connection, gate);
    }
  }

  /** It has to be on the same connection, or the lock could outlive it. */
  async #takeGate(gate: ServerLock): Promise<boolean> {
    const { holdings } = this.#locker;
    const holding = this.#holding;
    const before = holding.targets;
    if (holdings.of(gate.key).length > 0) return false;
    holdings.retarget(holding, [gate, ...before]);
    let isWon = false;
    try {
      isWon = await holding.connection.pipeline.step(toStep('try', gate));
      return isWon;
    } finally {
      if (!isWon) holdings.retarget(holding, before);
    }
  }
}
