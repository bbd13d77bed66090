import { transientError } from '../../core/errors.ts';
import type { LockCommand, Session } from '../../engines/session/index.ts';
import type { Clock } from '../../util/clock.ts';
import type { OracleConnection } from './connection.ts';
import type { DbmsLock, Handle, Outcome } from './dbms-lock.ts';
import { errorNumberOf, ORA } from './errors.ts';
import { numberIn } from './keys.ts';

/** Ten days after it was last allocated, a name may get a new number, even while the old one is held. */
const REALLOCATE_MS = 86_400_000;

/** `DBMS_LOCK` on one connection. */
export async function startSession(
  connection: OracleConnection,
  locks: DbmsLock,
  clock: Clock,
  onLost: (cause: unknown) => void,
): Promise<Session> {
  /** The handle of each lock that is held, or may be. */
  const handles = new Map<string, Handle>();
  let reallocatedAt = clock.now();
  /** A break hits whatever is running, and only a call that blocks can be broken safely. */
  let isBlocked = false;

  async function handleOf(key: string): Promise<Handle> {
    const handle = handles.get(key) ?? numberIn(key) ?? (await locks.allocate(key));
    handles.set(key, handle);
    return handle;
  }

  async function reallocate(): Promise<void> {
    if (clock.now() - reallocatedAt < REALLOCATE_MS) return;
    for (const [key, handle] of handles) if (typeof handle === 'string') await locks.allocate(key);
    reallocatedAt = clock.now();
  }

  async function unlock(key: string): Promise<boolean> {
    const handle = handles.get(key);
    const outcome = handle === undefined ? undefined : await locks.release(handle);
    handles.delete(key);
    return outcome === 'done';
  }

  async function run({ action, key, mode }: LockCommand): Promise<boolean> {
    if (action === 'unlock') return unlock(key);
    // On a connection of the user's, `wrong-state` means that the user's own code holds the lock.
    const isGranted = (await locks.request(await handleOf(key), mode, 0)) === 'done';
    if (!isGranted) handles.delete(key);
    else if (action === 'probe') await unlock(key);
    return isGranted;
  }

  /** Makes a call that may block. The engine asks for whole seconds. A break can hide a grant. */
  async function blocking(
    waitMs: number,
    call: (seconds: number) => Promise<Outcome>,
  ): Promise<Outcome | 'broken'> {
    isBlocked = true;
    try {
      return await call(Math.floor(waitMs / 1000));
    } catch (error) {
      if (errorNumberOf(error) === ORA.interrupted) return 'broken';
      throw error;
    } finally {
      isBlocked = false;
    }
  }

  return {
    id: await locks.sessionId(),
    client: connection,
    // Each command takes a round trip or two.
    maxBatch: 4,
    async apply(commands) {
      // A connection that is never idle gets no pings.
      await reallocate();
      const answers: boolean[] = [];
      for (const command of commands) answers.push(await run(command));
      return answers;
    },
    async wait({ key, mode }, waitMs) {
      const outcome = await blocking(waitMs, async (seconds) =>
        locks.request(await handleOf(key), mode, seconds),
      );
      if (outcome === 'wrong-state')
        throw transientError('the connection already had the lock that it was to wait for');
      if (outcome === 'broken') await unlock(key);
      if (outcome === 'timed-out') handles.delete(key);
      return outcome === 'done';
    },
    async convert({ key, mode }, from, waitMs) {
      const handle = await handleOf(key);
      const outcome = await blocking(waitMs, (seconds) => locks.convert(handle, mode, seconds));
      const isStillHeld =
        outcome === 'broken' ? (await locks.convert(handle, from, 0)) === 'done' : outcome !== 'wrong-state';
      if (!isStillHeld) onLost('the server no longer had one of its locks');
      return outcome === 'done';
    },
    async interrupt() {
      if (isBlocked) await connection.break();
    },
    async ping() {
      await reallocate();
      // Transparent Application Failover gives a connection a new session, and raises no error.
      return locks.sessionId();
    },
    close: () => connection.close(handles.size > 0),
  };
}
