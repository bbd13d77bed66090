import type { Context } from '../../core/contracts.ts';
import { isTransient } from '../../core/errors.ts';
import type { Resource } from '../../core/names.ts';
import { type Blocked, blocked } from '../../core/poll.ts';
import { jitter } from '../../core/retry.ts';
import type { Wait } from '../../core/wait.ts';
import { ignore } from '../../util/errors.ts';
import { KeyedListeners } from '../../util/listeners.ts';
import type { LockCommand, ServerLock, SessionAdapter } from './adapter.ts';
import { block, nextWaitMs } from './blocking.ts';
import type { Connection } from './connection.ts';
import { LocalLocks, SessionLock } from './local-locks.ts';
import { SessionPool } from './pool.ts';

const DEFAULT_POLL_MS = 100;

/** What to take, all on one connection. */
export interface LockRequest {
  /** The lock itself comes last, after any gate. */
  readonly parts: readonly ServerLock[];
  readonly leaseMs: number | undefined;
  readonly wait: Wait;
  /** Whether it may be converted later. Only a dedicated connection can block for that. */
  readonly isConvertible?: boolean;
}

/** Takes and frees the server's locks over a pool of connections. */
export class Locker {
  readonly adapter: SessionAdapter;
  readonly context: Context;
  readonly pool: SessionPool;
  readonly local = new LocalLocks();
  /** By key. Lets a caller who has to poll hear at once of a release in this process. */
  readonly releases = new KeyedListeners();
  readonly #keys = new WeakMap<Resource, string>();

  constructor(adapter: SessionAdapter, context: Context) {
    this.adapter = adapter;
    this.context = context;
    this.pool = new SessionPool(adapter, context);
  }

  /** Returns the server's key for the lock itself. It is worked out once for a name that is used again and again. */
  keyOf(resource: Resource): string {
    let key = this.#keys.get(resource);
    if (key === undefined) {
      key = this.adapter.key(resource);
      this.#keys.set(resource, key);
    }
    return key;
  }

  /** Tries, and then queues at the server or polls until the wait is over. */
  async take(request: LockRequest): Promise<SessionLock | null> {
    for (;;) {
      let lock: SessionLock | null;
      try {
        lock = await this.try(request);
      } catch (error) {
        await request.wait.retry(error);
        continue;
      }
      return lock ?? (await this.#takeBusy(request));
    }
  }

  /** What an attempt returns to `Wait.poll` when the lock is busy. */
  busy(): Blocked {
    return blocked(jitter(this.context.pollMs ?? DEFAULT_POLL_MS));
  }

  /** Returns `null` if the lock is busy. */
  try(request: LockRequest): Promise<SessionLock | null> {
    const isAlone = !request.isConvertible && this.local.onAny(request.parts).length === 0;
    return isAlone ? this.#tryOn(this.pool.share(request.leaseMs), request) : this.#tryBesideOthers(request);
  }

  /** Returns which of the parts are free. They must be locks that no two holds can share. */
  async probe(parts: readonly ServerLock[], leaseMs: number | undefined, wait?: Wait): Promise<boolean[]> {
    const unknown = parts.filter(({ key }) => this.local.on(key).length === 0);
    const answers = unknown.length > 0 ? await this.#probeOn(this.pool.share(leaseMs), unknown, wait) : [];
    const free = new Set(unknown.filter((_, i) => answers[i]));
    return parts.map((part) => free.has(part));
  }

  /** Ends one hold on a lock, and returns whether it was still held. Whoever listens for `gate` is then woken. */
  async release(lock: SessionLock, gate?: ServerLock): Promise<boolean> {
    const { connection, parts } = lock;
    const isLive = !connection.liveness.check();
    if (--lock.holds > 0) return isLive;
    const hadOthers = this.local.remove(lock);
    const unlocked =
      isLive && this.unlock(connection, hadOthers ? this.#withoutSiblings(lock, parts) : parts);
    if (isLive && gate && connection.pipeline.session?.listen)
      connection.pipeline.send('notify', gate).catch(ignore);
    connection.removeHold();
    const wasHeld = await unlocked;
    this.pool.release(connection);
    for (const { key } of gate ? [gate] : parts) if (this.releases.has(key)) this.releases.notify(key);
    return wasHeld;
  }

  /** Returns `false` if the session had ended, or had lost a lock and so cannot be trusted with the others. */
  unlock(connection: Connection, parts: readonly ServerLock[]): Promise<boolean> {
    const unlocked =
      parts.length === 1
        ? connection.pipeline.send('unlock', parts[0] as ServerLock)
        : sendAll(connection, 'unlock', parts.toReversed()).then((answers) => answers.every(Boolean));
    return unlocked.then(
      (wereHeld) => {
        if (!wereHeld) connection.end('the server no longer had one of its locks');
        return wereHeld;
      },
      () => false,
    );
  }

  /** Adds a gate to a lock that is held. It has to be on the same connection, or the lock could outlive it. */
  async takeGate(lock: SessionLock, gate: ServerLock, wait?: Wait): Promise<boolean> {
    const before = lock.parts;
    if (this.local.on(gate.key).length > 0) return false;
    this.local.setParts(lock, [gate, ...before]);
    let isGranted = false;
    try {
      isGranted = await lock.connection.pipeline.send('try', gate, wait);
      return isGranted;
    } finally {
      if (!isGranted) this.local.setParts(lock, before);
    }
  }

  /** Takes a lock that a try has just found busy. */
  async #takeBusy(request: LockRequest): Promise<SessionLock | null> {
    const { wait } = request;
    const stopListening = this.releases.add(keyOf(request), () => wait.wake());
    let attempts = 0;
    try {
      return await wait.poll(async () => {
        const lock = attempts++ > 0 ? await this.try(request) : null;
        if (lock || wait.over) return lock ?? this.busy();
        wait.blocked();
        return (await this.#queue(request)) ?? this.busy();
      });
    } finally {
      stopListening();
    }
  }

  async #tryBesideOthers(request: LockRequest): Promise<SessionLock | null> {
    const { parts, leaseMs, wait, isConvertible } = request;
    for (let round = 0; ; round++) {
      const others = this.local.onAny(parts);
      const pending = others.find(({ trying }) => trying);
      if (pending) {
        const isGranted = await pending.trying?.then(Boolean, ignore);
        // That try was still pending when this call began, so sharing its grant overtakes no writer.
        if (isGranted && !isConvertible && this.#findShareable(request) === pending) return pending.addHold();
        // After the first round, the pending try was sent after this call began, so its "busy" is true for both.
        if (isGranted === false && round > 0 && pending.hasParts(parts)) return null;
        continue;
      }
      if (others.some((other) => other.excludes(parts))) return null;

      const dedicated = isConvertible ? this.pool.dedicate(leaseMs) : undefined;
      if (dedicated || others.length === 0)
        return this.#tryOn(dedicated ?? this.pool.share(leaseMs), request);
      // A connection that has the key would be granted it again, ahead of any writer in the queue. So another asks.
      const holders = others.map(({ connection }) => connection);
      const connection = this.pool.shareOtherThan(holders, leaseMs);
      const shareable = this.#findShareable(request);
      if (!shareable)
        return connection ? this.#tryOn(connection, request) : this.#tryAsSibling(others, request);
      if (connection && !(await this.#probeOn(connection, parts, wait)).every(Boolean)) return null;
      if (this.#findShareable(request) === shareable) return shareable.addHold();
    }
  }

  /**
   * With no other connection to ask on, readers and an update hold rely on the one shared lock that their connection
   * has. The last of them to leave unlocks it.
   */
  async #tryAsSibling(others: readonly SessionLock[], request: LockRequest): Promise<SessionLock | null> {
    const { parts, leaseMs, wait } = request;
    const [gate, shared] = [parts.slice(0, -1), parts.slice(-1)];
    const sibling = others.find((other) => other.parts.at(-1)?.mode === shared[0]?.mode);
    const connection = sibling && this.pool.join(sibling.connection, leaseMs);
    if (!connection) return null;
    const lock = new SessionLock(connection, shared).addHold();
    // The connection has a hold already, so its lease is running and needs no confirming.
    connection.addHold(this.context.clock.now());
    this.local.add(lock);
    let isGranted = false;
    try {
      isGranted = !gate[0] || (await this.takeGate(lock, gate[0], wait));
      return isGranted ? lock : null;
    } finally {
      if (!isGranted) await this.release(lock);
    }
  }

  #withoutSiblings(lock: SessionLock, parts: readonly ServerLock[]): readonly ServerLock[] {
    return parts.filter(({ key }) => !this.local.findSibling(lock, key));
  }

  /** Returns a lock of this process that the request could share, as a second reader shares the first one's. */
  #findShareable(request: LockRequest): SessionLock | undefined {
    const { parts, leaseMs } = request;
    return this.local
      .on(keyOf(request))
      .find(
        (lock) =>
          lock.holds > 0 &&
          lock.connection.leaseMs === leaseMs &&
          lock.hasParts(parts) &&
          !lock.excludes(parts),
      );
  }

  #probeOn(connection: Connection, parts: readonly ServerLock[], wait?: Wait): Promise<boolean[]> {
    return sendAll(connection, 'probe', parts, wait).finally(() => this.pool.release(connection));
  }

  #tryOn(connection: Connection, { parts, wait }: LockRequest): Promise<SessionLock | null> {
    const lock = new SessionLock(connection, parts);
    this.local.add(lock);
    lock.trying = this.#sendTry(lock, wait);
    return lock.trying;
  }

  async #sendTry(lock: SessionLock, wait: Wait): Promise<SessionLock | null> {
    const { connection, parts } = lock;
    const sentAt = connection.leaseMs === undefined ? 0 : this.context.clock.now();
    const won: ServerLock[] = [];
    try {
      const only = parts.length === 1 && parts[0];
      if (!only) await tryEach(connection, parts, wait, won);
      else if (await connection.pipeline.send('try', only, wait)) won.push(only);
      if (won.length < parts.length) return null;
      const confirming = connection.addHold(sentAt);
      if (confirming) await confirming;
      return lock.addHold();
    } finally {
      if (lock.holds === 0) {
        await this.#withdraw(connection, won);
        this.local.remove(lock);
      }
      lock.trying = undefined;
    }
  }

  /** Queues at the server for as long as a connection can be spared. Returns `null` if the caller has to poll. */
  async #queue(request: LockRequest): Promise<SessionLock | null> {
    const connection = this.#nextWaitMs(request) > 0 ? this.pool.dedicate(request.leaseMs) : undefined;
    if (!connection || !(await connection.pipeline.opened)) return null;
    const { parts, isConvertible = false } = request;
    const won: ServerLock[] = [];
    let lock: SessionLock | undefined;
    try {
      let sentAt = 0;
      for (const part of parts) {
        const grantSentAt = await this.#waitFor(part, connection, request);
        if (grantSentAt === undefined) return null;
        sentAt = grantSentAt;
        won.push(part);
      }
      // Otherwise every reader who had to wait would keep a connection.
      const shareable = isConvertible ? undefined : this.#findShareable(request);
      if (shareable) return shareable.addHold();
      const confirming = connection.addHold(sentAt);
      if (confirming) await confirming;
      connection.isDedicated = isConvertible;
      lock = new SessionLock(connection, parts).addHold();
      this.local.add(lock);
      return lock;
    } catch (error) {
      // The pool has taken the connection back, which is no failure of the wait.
      if (this.pool.isShort && isTransient(error)) return null;
      throw error;
    } finally {
      if (!lock) await this.#withdraw(connection, won);
    }
  }

  /** Returns when the request that was granted had been sent, or `undefined` if the caller has to stop blocking. */
  async #waitFor(
    part: ServerLock,
    connection: Connection,
    request: LockRequest,
  ): Promise<number | undefined> {
    const { clock } = this.context;
    for (;;) {
      const waitMs = this.#nextWaitMs(request);
      if (request.wait.over || waitMs === 0 || this.pool.isShort) return undefined;
      const sentAt = clock.now();
      const isGranted = await block(
        connection.pipeline,
        clock,
        { request: (session) => session.wait(part, waitMs), waitMs, mayTake: part },
        request.wait,
      );
      if (isGranted) return sentAt;
    }
  }

  /** A frozen waiter stays in the server's queue until its call ends, so a lease shortens the calls. */
  #nextWaitMs({ wait, leaseMs = Infinity }: LockRequest): number {
    return nextWaitMs(wait, leaseMs / 2, this.adapter.timing);
  }

  async #withdraw(connection: Connection, won: readonly ServerLock[]): Promise<void> {
    if (won.length > 0) await this.unlock(connection, won);
    this.pool.release(connection);
  }
}

function keyOf({ parts }: LockRequest): string {
  return parts.at(-1)?.key ?? '';
}

function sendAll(
  { pipeline }: Connection,
  action: LockCommand['action'],
  parts: readonly ServerLock[],
  wait?: Wait,
): Promise<boolean[]> {
  return Promise.all(parts.map((part) => pipeline.send(action, part, wait)));
}

/** Adds what it wins to `won`. It awaits every answer, since the parts can span batches of which only one fails. */
async function tryEach(
  { pipeline }: Connection,
  parts: readonly ServerLock[],
  wait: Wait,
  won: ServerLock[],
): Promise<void> {
  const outcomes = await Promise.allSettled(
    parts.map(async (part) => (await pipeline.send('try', part, wait)) && won.push(part)),
  );
  for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
}
