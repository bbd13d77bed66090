import type { Claim, Grant } from '../../core/contracts.ts';
import { LockError } from '../../core/errors.ts';
import type { Liveness } from '../../core/liveness.ts';
import type { Mode } from '../../core/modes.ts';
import { AGAIN } from '../../core/poll.ts';
import type { Wait } from '../../core/wait.ts';
import type { ListNode } from '../../util/linked-list.ts';
import type { ServerLock, Session } from './adapter.ts';
import { block, nextWaitMs } from './blocking.ts';
import type { DescribedHold } from './labels.ts';
import type { SessionLock } from './local-locks.ts';
import type { Locker } from './locker.ts';

/** A connection that holds a lock can be pinged only between blocking calls, so they are kept short. */
const MAX_CONVERSION_WAIT_MS = 5000;

/** `blocked-locally` means that the server was not asked: other holds share the lock, or somebody has the gate. */
type Conversion = 'done' | 'refused' | 'blocked-locally';

/** Returns what to lock for a mode. Where the server has no update mode, that is an exclusive gate and a shared lock. */
export function partsFor(locker: Locker, claim: Claim, mode: Mode): [ServerLock] | [ServerLock, ServerLock] {
  const { adapter } = locker;
  const key = locker.keyOf(claim.resource);
  if (mode !== 'update' || adapter.modes.includes(mode)) return [{ key, mode, claim }];
  return [
    { key: adapter.key(claim.resource, 'gate'), mode: 'exclusive', claim },
    { key, mode: 'shared', claim },
  ];
}

/** One hold on a session lock. */
export class SessionGrant implements Grant, DescribedHold {
  readonly liveness: Liveness;
  readonly claim: Claim;
  readonly grantedAt: number;
  note: string | undefined;

  readonly #locker: Locker;
  readonly #lock: SessionLock;
  readonly #releasePermits: (() => Promise<boolean>) | undefined;
  readonly #labelNode: ListNode | undefined;

  constructor(locker: Locker, claim: Claim, lock: SessionLock, releasePermits?: () => Promise<boolean>) {
    this.liveness = lock.connection.liveness;
    this.claim = claim;
    this.grantedAt = locker.context.clock.now();
    this.note = claim.note;
    this.#locker = locker;
    this.#lock = lock;
    this.#releasePermits = releasePermits;
    this.#labelNode = lock.connection.labeler?.add(this);
  }

  get key(): string {
    return this.#locker.keyOf(this.claim.resource);
  }

  release(): Promise<boolean> {
    if (this.#labelNode) this.#lock.connection.labeler?.remove(this, this.#labelNode);
    return this.#releasePermits?.() ?? this.#locker.release(this.#lock);
  }

  async renew(leaseMs: number | undefined): Promise<void> {
    const { connection } = this.#lock;
    if (leaseMs !== undefined && leaseMs !== connection.leaseMs && this.#locker.adapter.hasLeases) {
      const message = "a session lock's lease is its connection's, and cannot be changed; use ?engine=lease";
      throw new LockError('UNSUPPORTED', message);
    }
    await connection.renew();
  }

  get drawsNewTokens(): boolean {
    return true;
  }

  async fence(): Promise<number> {
    const token = await this.#locker.adapter.store.nextToken();
    await this.#lock.connection.renew();
    return token;
  }

  /** A note is kept in the session's label, which not every server has. */
  get setNote(): Grant['setNote'] {
    if (!this.#labelNode) return undefined;
    return (note) => {
      this.note = note;
      return this.relabel();
    };
  }

  relabel(): Promise<void> {
    return this.#lock.connection.relabel();
  }

  async upgrade(mode: Mode, wait: Wait): Promise<boolean> {
    const locker = this.#locker;
    const lock = this.#lock;
    const { connection } = lock;
    const limitMs = Math.min(MAX_CONVERSION_WAIT_MS, (connection.leaseMs ?? Infinity) / 6);
    // The first attempt does not block: its answer tells a busy lock from a silent server.
    let waitMs = 0;
    const attempt = async () => {
      const blockMs = waitMs;
      waitMs = 0;
      const outcome = await this.#convert(mode, blockMs, wait);
      if (outcome === 'done') return true;
      if (outcome === 'refused' && connection.isDedicated && !wait.over)
        waitMs = nextWaitMs(wait, limitMs, locker.adapter.timing);
      if (waitMs === 0) return locker.busy();
      wait.blocked();
      return AGAIN;
    };
    const stopListening = locker.releases.add(this.key, () => wait.wake());
    lock.conversions++;
    try {
      return (await wait.poll<true>(attempt)) ?? false;
    } finally {
      lock.conversions--;
      stopListening();
    }
  }

  async downgrade(mode: Mode): Promise<void> {
    const lock = this.#lock;
    // A reader who joined a shared lock meanwhile would be left with the weaker mode.
    const isJoinable = !lock.excludes(lock.parts);
    if (isJoinable) lock.conversions++;
    try {
      await this.#convert(mode, 0);
    } finally {
      if (isJoinable) lock.conversions--;
    }
  }

  async #convert(mode: Mode, waitMs: number, wait?: Wait): Promise<Conversion> {
    const locker = this.#locker;
    const lock = this.#lock;
    const { connection, parts: before } = lock;
    const after = partsFor(locker, this.claim, mode);
    const [from, to] = [before.at(-1), after.at(-1)];
    if (!from || !to || lock.holds > 1 || locker.local.findSibling(lock, from.key)) return 'blocked-locally';
    const hadGate = before.length > 1;
    if (after.length > before.length && !(await locker.takeGate(lock, after[0]))) return 'blocked-locally';

    const { pipeline } = connection;
    const request = async (session: Session): Promise<boolean> =>
      from.mode === to.mode || (await session.convert?.(to, from.mode, waitMs)) === true;
    let isDone = false;
    try {
      isDone = await (wait
        ? block(pipeline, locker.context.clock, { request, waitMs }, wait)
        : pipeline.call(request));
      return isDone ? 'done' : 'refused';
    } finally {
      // An upgraded hold keeps its gate, so that it can go back.
      const gate = lock.parts.slice(0, -1);
      const keepsGate = isDone ? mode === 'update' || mode === 'exclusive' : hadGate;
      locker.local.setParts(lock, [...(keepsGate ? gate : []), isDone ? to : from]);
      if (!keepsGate) await locker.unlock(connection, gate);
    }
  }
}
