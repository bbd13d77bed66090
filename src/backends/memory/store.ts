import type { Change, Snapshot, Stored, WriteResult } from '../../core/store.ts';
import type { Inbox, LeaseStore } from '../../engines/lease/index.ts';

/** The state that a server would keep. */
export interface Table {
  readonly records: Map<string, Stored & { readonly keepUntil: number }>;
  readonly inboxes: Set<Inbox>;
  lastVersion: number;
  lastToken: number;
}

export function newTable(): Table {
  return { records: new Map(), inboxes: new Set(), lastVersion: 0, lastToken: 0 };
}

export class MemoryStore implements LeaseStore {
  readonly isLocal = true;
  readonly #table: Table;
  #inbox: Inbox | undefined;

  constructor(table: Table) {
    this.#table = table;
  }

  async ready(): Promise<void> {}

  async read(key: string): Promise<Snapshot> {
    return this.#snapshot(key);
  }

  async write(
    key: string,
    version: string | undefined,
    change: Change & { message?: string },
  ): Promise<WriteResult> {
    const table = this.#table;
    const { body, keepMs = Infinity, message } = change;
    const applied = table.records.get(key)?.version === version;
    if (applied) {
      const writtenAt = Date.now();
      if (body === undefined) table.records.delete(key);
      else
        table.records.set(key, {
          body,
          version: `${++table.lastVersion}`,
          writtenAt,
          keepUntil: writtenAt + keepMs,
        });
    }
    const current = this.#snapshot(key);
    if (applied && message) for (const inbox of table.inboxes) inbox.receive(message);
    return { applied, current };
  }

  listen(inbox: Inbox): boolean {
    this.#inbox = inbox;
    this.#table.inboxes.add(inbox);
    return true;
  }

  async nextToken(): Promise<number> {
    return ++this.#table.lastToken;
  }

  async *scan(prefix: string): AsyncIterable<Snapshot & { key: string }> {
    for (const key of [...this.#table.records.keys()]) {
      if (key.startsWith(prefix)) yield { key, ...this.#snapshot(key) };
    }
  }

  async sweep(): Promise<void> {
    const { records } = this.#table;
    const now = Date.now();
    for (const [key, { keepUntil }] of records) if (keepUntil < now) records.delete(key);
  }

  async close(): Promise<void> {
    if (this.#inbox) this.#table.inboxes.delete(this.#inbox);
  }

  #snapshot(key: string): Snapshot {
    return { stored: this.#table.records.get(key), now: Date.now() };
  }
}
