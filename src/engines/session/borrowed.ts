import { conflicts, type Mode } from '../../core/modes.ts';
import { ignore } from '../../util/errors.ts';
import { type Serial, serial } from '../../util/serial.ts';
import { sharedWeakMap } from '../../util/shared.ts';
import type { LockCommand, ServerLock, Session } from './adapter.ts';

/**
 * The locks on one connection of the user's. The server would grant that connection whatever it already has, so
 * conflicts are settled here. Other copies of holdfast in the process share this object: keep its shape.
 */
interface LockTable {
  /** By key, all that is held or may be. The server has each key once, however many sessions share it. */
  readonly locks: Map<string, TableEntry>;
  /** Sessions take turns, so that the table is never behind the server when one of them reads it. */
  readonly inTurn: Serial;
}

interface TableEntry {
  mode: Mode;
  readonly owners: Set<object>;
  /** Whether the server is known to have it. After a request has failed, that is in doubt until the engine unlocks. */
  isConfirmed: boolean;
}

function tableOf(client: object): LockTable {
  const tables = sharedWeakMap<LockTable>('borrowedLockTables');
  const table = tables.get(client) ?? { locks: new Map(), inTurn: serial() };
  tables.set(client, table);
  return table;
}

/**
 * Makes `session`, which runs on a connection that outlives it, behave like a session of its own: it excludes the
 * others on `client`, and closing it frees its locks. The engine does this itself for a `borrowedClient`.
 */
export function borrowedSession(client: object, session: Session): Session {
  const { locks, inTurn } = tableOf(client);
  /** This session's part of the table. It also stands for the session in `owners`. */
  const owned = new Map<string, ServerLock>();

  function remember(lock: ServerLock): void {
    const entry = locks.get(lock.key) ?? { mode: lock.mode, owners: new Set(), isConfirmed: false };
    locks.set(lock.key, entry);
    entry.owners.add(owned);
    owned.set(lock.key, lock);
  }

  function settle(key: string, isGranted: boolean): void {
    const entry = locks.get(key);
    if (entry && isGranted) entry.isConfirmed = true;
    else forget(key);
  }

  function forget(key: string): void {
    const owners = locks.get(key)?.owners;
    if (owned.delete(key) && owners?.delete(owned) && owners.size === 0) locks.delete(key);
  }

  /** Returns `undefined` if the server has to be asked. */
  function answerLocally(command: LockCommand): boolean | undefined {
    const { action, key, mode } = command;
    const entry = locks.get(key);
    if (action === 'notify') return undefined;
    if (action === 'unlock') {
      if (!owned.has(key)) return false;
      if (entry?.owners.size === 1) {
        entry.isConfirmed = false;
        return undefined;
      }
      forget(key);
      return true;
    }
    const isAllowed = !entry || (entry.isConfirmed && entry.mode === mode && !conflicts(mode, mode));
    // Remembered before it is sent, so that the engine's unlock after a failure reaches the server.
    if (isAllowed && action === 'try') remember(command);
    return entry && isAllowed;
  }

  async function apply(commands: readonly LockCommand[]): Promise<boolean[]> {
    const answers: boolean[] = [];
    const unsent = new Map<string, { command: LockCommand; index: number }>();
    async function send(): Promise<void> {
      const batch = [...unsent.values()];
      unsent.clear();
      const results = await session.apply(batch.map(({ command }) => inHeldMode(command)));
      for (const [i, { command, index }] of batch.entries()) {
        const { action, key } = command;
        answers[index] = results[i] === true;
        if (action === 'unlock') forget(key);
        else if (action === 'try') settle(key, answers[index]);
      }
    }
    for (const [index, command] of commands.entries()) {
      // The answer for a key depends on what became of the last command for it.
      if (unsent.has(command.key)) await send();
      const answer = answerLocally(command);
      if (answer === undefined) unsent.set(command.key, { command, index });
      else answers[index] = answer;
    }
    if (unsent.size > 0) await send();
    return answers;
  }

  function inHeldMode(command: LockCommand): LockCommand {
    const held = command.action === 'unlock' ? locks.get(command.key) : undefined;
    return held ? { ...command, mode: held.mode } : command;
  }

  async function wait(lock: ServerLock, waitMs: number): Promise<boolean> {
    const answer = answerLocally({ ...lock, action: 'try' });
    if (answer !== undefined) return answer;
    const isGranted = await session.wait(lock, waitMs);
    settle(lock.key, isGranted);
    return isGranted;
  }

  async function convert(lock: ServerLock, from: Mode, waitMs: number): Promise<boolean> {
    const entry = locks.get(lock.key);
    if (entry?.owners.size !== 1 || !(await session.convert?.(lock, from, waitMs))) return false;
    entry.mode = lock.mode;
    return true;
  }

  async function close(): Promise<void> {
    for (const lock of [...owned.values()]) await apply([{ ...lock, action: 'unlock' }]).catch(ignore);
    await session.close();
  }

  return {
    id: session.id,
    client: session.client,
    maxBatch: session.maxBatch,
    ...(session.label && { label: session.label }),
    apply: (commands) => inTurn(() => apply(commands)),
    wait: (lock, waitMs) => inTurn(() => wait(lock, waitMs)),
    convert: (lock, from, waitMs) => inTurn(() => convert(lock, from, waitMs)),
    interrupt: async () => session.interrupt?.(),
    isQueuedBehindUser: () => session.isQueuedBehindUser?.() ?? true,
    ping: () => session.ping(),
    close: () => inTurn(close),
  };
}
