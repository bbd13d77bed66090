import { conflicts } from '../../core/modes.ts';
import { ChurnMap } from '../../util/churn-map.ts';
import type { ServerLock } from './adapter.ts';
import type { Connection } from './connection.ts';

const NONE: readonly SessionLock[] = [];

/** Server locks that are taken and freed together, on one connection. */
export class SessionLock {
  readonly connection: Connection;
  /** The lock itself comes last, after any gate. */
  parts: readonly ServerLock[];
  /** The holds that rely on it, since readers of one name share one. It is 0 until it has been granted. */
  holds = 0;
  /** Set while a try for it is pending. */
  trying: Promise<SessionLock | null> | undefined;
  /** How many of its holds are converting it. Readers who share it can each try to. */
  conversions = 0;

  constructor(connection: Connection, parts: readonly ServerLock[]) {
    this.connection = connection;
    this.parts = parts;
  }

  addHold(): this {
    this.holds++;
    return this;
  }

  hasParts(parts: readonly ServerLock[]): boolean {
    return (
      parts.length === this.parts.length &&
      this.parts.every(({ key, mode }, i) => key === parts[i]?.key && mode === parts[i].mode)
    );
  }

  /** A lock that is being converted counts as a writer in the queue. */
  excludes(parts: readonly ServerLock[]): boolean {
    return (
      this.conversions > 0 ||
      this.parts.some((a) => parts.some((b) => a.key === b.key && conflicts(a.mode, b.mode)))
    );
  }
}

/**
 * What one `Locks` holds or is trying for, by the server's key. The server cannot settle conflicts among these,
 * since it grants a connection whatever that connection already has.
 */
export class LocalLocks {
  readonly #byKey = new ChurnMap<readonly SessionLock[]>();

  /** Returns the locks on `key` that have not been lost. */
  on(key: string): readonly SessionLock[] {
    return this.#byKey.get(key)?.filter(({ connection }) => !connection.liveness.check()) ?? NONE;
  }

  onAny(parts: readonly ServerLock[]): readonly SessionLock[] {
    let all = NONE;
    for (const { key } of parts) if (this.#byKey.get(key)) all = all.concat(this.on(key));
    return all;
  }

  /** Returns the other lock that relies on `key` on the same connection, as readers and an update hold can. */
  findSibling(lock: SessionLock, key: string): SessionLock | undefined {
    return this.#byKey.get(key)?.find((other) => other !== lock && other.connection === lock.connection);
  }

  add(lock: SessionLock): void {
    for (const { key } of lock.parts) this.#byKey.set(key, this.#byKey.get(key)?.concat(lock) ?? [lock]);
  }

  /** Returns whether another lock has one of its keys. */
  remove(lock: SessionLock): boolean {
    let hasOthers = false;
    for (const { key } of lock.parts) {
      const all = this.#byKey.get(key) ?? NONE;
      if (all.every((other) => other === lock)) {
        this.#byKey.delete(key);
      } else {
        hasOthers = true;
        this.#byKey.set(
          key,
          all.filter((other) => other !== lock),
        );
      }
    }
    return hasOthers;
  }

  setParts(lock: SessionLock, parts: readonly ServerLock[]): void {
    this.remove(lock);
    lock.parts = parts;
    this.add(lock);
  }
}
