import { randomBytes } from 'node:crypto';
import { existsSync, type FSWatcher, promises as fs, watch } from 'node:fs';
import { join } from 'node:path';
import { unreadable } from '../../core/format.ts';
import type { Change, Snapshot, Stored, WriteResult } from '../../core/store.ts';
import {
  codeOf,
  IS_WINDOWS,
  makeFolder,
  type RecordGuard,
  type SharedModes,
  sharedModesOf,
  toLockError,
  unlessGone,
} from '../../engines/file/index.ts';
import type { Inbox, LeaseStore } from '../../engines/lease/index.ts';
import { incrementRecord, tokenCounter } from '../../kit/token-counter.ts';
import type { Clock } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import { wallMs } from '../../util/unfaked.ts';
import { diskTime, flushFolder, LONGEST_STAMP_LAG_MS, moved, saveFile, stampOf } from './disk.ts';

/** `PREDECESSOR-NONCE-KEEPMS`, where the last is `keep` for a record that never lapses. */
const VERSION = /^([\da-f]+)-([\da-f]+)-(\d+|keep)$/;
const TOKEN_KEY = 'tokens';
const CLOCK = 'clock';
const SWEEP_SIZE = 200;
const ABANDONED_AFTER_MS = 60_000;

/**
 * A record is the file `records/KEY/VERSION/VERSION`. A writer puts the next file in the folder of the version
 * that it read, and renames that folder, which only one writer can do. No lock is taken, so a process that is
 * killed or stopped in mid-write neither damages a record nor holds anybody up. Windows does need a lock, which
 * is the `guard`.
 */
export class FileStore implements LeaseStore {
  readonly pollMs = 250;
  readonly nextToken: () => Promise<number>;
  readonly #dir: string;
  readonly #prepare: () => void;
  readonly #guard: RecordGuard;
  readonly #records: string;
  readonly #scratch: string;
  #modes: SharedModes | undefined;
  #hasFolders = false;
  #watcher: FSWatcher | undefined;
  #isClosed = false;

  /** `prepare` makes the folder. */
  constructor(dir: string, prepare: () => void, clock: Clock, guard: RecordGuard = (_, access) => access()) {
    // The clock keeps tokens rising even if the folder is wiped.
    this.nextToken = tokenCounter(
      incrementRecord(this, TOKEN_KEY, clock, { field: 'last', followsClock: true }),
    );
    this.#prepare = prepare;
    this.#guard = guard;
    this.#dir = dir;
    this.#records = join(dir, 'records');
    this.#scratch = join(dir, 'scratch');
  }

  async ready(): Promise<void> {
    await this.#classified(this.#makeFolders());
  }

  read(key: string): Promise<Snapshot> {
    return this.#classified(this.#guard(key, () => this.#read(key)));
  }

  async write(
    key: string,
    version: string | undefined,
    change: Change & { message?: string },
  ): Promise<WriteResult> {
    const result = await this.#classified(this.#guard(key, () => this.#write(key, version, change)));
    // Touching the record's folder is what watchers of `records` can see.
    if (result.applied && change.message && !IS_WINDOWS)
      await fs.utimes(join(this.#records, key), wallMs() / 1000, wallMs() / 1000).catch(ignore);
    return result;
  }

  /** Never claims to be live: a watch does not see what other machines do to a shared folder. Windows polls. */
  listen(inbox: Inbox): boolean {
    if (this.#watcher || this.#isClosed || IS_WINDOWS) return false;
    try {
      this.#watcher = watch(this.#records, { persistent: false }, (_, key) => inbox.nudge(key ?? undefined));
      this.#watcher.on('error', ignore);
      inbox.nudge();
    } catch {
      // Out of watches. Polling does without.
    }
    return false;
  }

  async *scan(prefix: string): AsyncIterable<Snapshot & { key: string }> {
    const folder = await this.#classified(this.#makeFolders().then(() => fs.opendir(this.#records)));
    for await (const { name: key } of folder) {
      if (key.startsWith(prefix)) yield { key, ...(await this.read(key)) };
    }
  }

  async sweep(): Promise<boolean> {
    const now = await this.#time();
    for (const name of await fs.readdir(this.#scratch)) {
      const path = join(this.#scratch, name);
      const changedAt = (await fs.stat(path).catch(unlessGone))?.ctimeMs ?? now;
      if (changedAt < now - ABANDONED_AFTER_MS) await this.#discard(path);
    }
    const keys = await fs.readdir(this.#records);
    const start = Math.floor(Math.random() * keys.length);
    let hasDeleted = false;
    for (const key of [...keys.slice(start), ...keys.slice(0, start)].slice(0, SWEEP_SIZE)) {
      hasDeleted = (await this.#guard(key, () => this.#deleteIfLapsed(key, now))) || hasDeleted;
    }
    return hasDeleted && keys.length > SWEEP_SIZE && !this.#isClosed;
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    this.#watcher?.close();
  }

  async #deleteIfLapsed(key: string, now: number): Promise<boolean> {
    const stored = await this.#load(key).catch(ignore);
    if (!stored) await fs.rmdir(join(this.#records, key)).catch(ignore);
    if (!stored || !hasLapsed(stored, now)) return false;
    return (await this.#write(key, stored.version, { body: undefined })).applied;
  }

  async #read(key: string): Promise<Snapshot> {
    const now = await this.#time();
    const stored = await this.#load(key);
    // Leases are not flushed to disk, so a power cut can leave one empty.
    if (stored?.body !== '' || !hasLapsed(stored, now)) return { stored, now };
    await this.#write(key, stored.version, { body: undefined });
    return this.#read(key);
  }

  async #load(key: string): Promise<Stored | undefined> {
    for (let missed: string | undefined; ; ) {
      const versions = (await fs.readdir(join(this.#records, key)).catch(unlessGone)) ?? [];
      if (versions.length === 0) return undefined;
      if (!versions.every((version) => VERSION.test(version))) throw unreadable(key);
      for (const version of versions) {
        const file = await fs.open(join(this.#records, key, version, version)).catch(unlessGone);
        if (!file) continue;
        try {
          return { version, body: await file.readFile('utf8'), writtenAt: await stampOf(file) };
        } finally {
          await file.close();
        }
      }
      // A version goes missing when it is replaced, and then it is not listed again.
      if (missed === versions.join()) throw unreadable(key);
      missed = versions.join();
    }
  }

  async #write(key: string, version: string | undefined, { body, keepMs }: Change): Promise<WriteResult> {
    if (!this.#hasFolders) await this.#makeFolders();
    const home = join(this.#records, key);
    if (body === undefined) {
      const applied =
        version === undefined ? !(await this.#load(key)) : await this.#discard(join(home, version));
      await fs.rmdir(home).catch(ignore);
      return { applied };
    }
    const next = `${VERSION.exec(version ?? '')?.[2] ?? 0}-${nonce()}-${keepMs === undefined ? 'keep' : Math.ceil(keepMs)}`;
    const save = (folder: string): Promise<number> =>
      saveFile(join(folder, next), body, keepMs === undefined, this.#modes?.file);
    const writtenAt = await (version === undefined
      ? this.#create(home, next, save)
      : this.#replace(home, version, next, save));
    if (writtenAt === undefined) return { applied: false };
    if (keepMs === undefined) await Promise.all([home, this.#records].map(flushFolder));
    return {
      applied: true,
      current: { stored: { version: next, body, writtenAt }, now: writtenAt - LONGEST_STAMP_LAG_MS },
    };
  }

  /** Renaming onto a folder works only if that is absent or empty, and on Windows only if it is absent. */
  async #create(home: string, next: string, save: Save): Promise<number | undefined> {
    if (IS_WINDOWS) {
      await fs.rmdir(home).catch(ignore);
      if (existsSync(home)) return undefined;
    }
    const draft = join(this.#scratch, nonce());
    await fs.mkdir(join(draft, next), { recursive: true });
    try {
      const mode = this.#modes?.folder;
      if (mode !== undefined) await Promise.all([fs.chmod(draft, mode), fs.chmod(join(draft, next), mode)]);
      const writtenAt = await save(join(draft, next));
      await fs.rename(draft, home);
      return writtenAt;
    } catch (error) {
      await fs.rm(draft, { recursive: true, force: true });
      if (codeOf(error) === 'ENOTEMPTY' || codeOf(error) === 'EEXIST') return undefined;
      if (codeOf(error) !== 'ENOENT') throw error;
      await this.#makeFolders();
      return this.#create(home, next, save);
    }
  }

  async #replace(home: string, version: string, next: string, save: Save): Promise<number | undefined> {
    const writtenAt = await save(join(home, version)).catch(unlessGone);
    const folder = join(home, next);
    if (writtenAt === undefined || !(await moved(join(home, version), folder))) return undefined;
    // The old file goes, and those of the writers who lost. Any successor's stays.
    const successor = `${VERSION.exec(next)?.[2]}-`;
    for (const name of await fs.readdir(folder).catch(() => [])) {
      if (name !== next && !name.startsWith(successor)) await fs.rm(join(folder, name)).catch(ignore);
    }
    return writtenAt;
  }

  /** Moves a folder out of everybody's way in one step, and then deletes it. */
  async #discard(path: string): Promise<boolean> {
    const trash = join(this.#scratch, nonce());
    if (!(await moved(path, trash))) return false;
    await fs.rm(trash, { recursive: true, force: true }).catch(ignore);
    return true;
  }

  async #time(): Promise<number> {
    const path = join(this.#scratch, CLOCK);
    const read = (): Promise<number> => diskTime(path, this.#modes?.file);
    return (this.#hasFolders && (await read().catch(unlessGone))) || this.#makeFolders().then(read);
  }

  async #makeFolders(): Promise<void> {
    this.#prepare();
    this.#modes = sharedModesOf(this.#dir);
    for (const folder of [this.#records, this.#scratch]) makeFolder(folder, this.#modes);
    this.#hasFolders = true;
  }

  #classified<T>(work: Promise<T>): Promise<T> {
    return work.catch((error: unknown) => Promise.reject(toLockError(error, this.#dir)));
  }
}

type Save = (folder: string) => Promise<number>;

function hasLapsed({ version, writtenAt }: Stored, now: number): boolean {
  return writtenAt + Number(VERSION.exec(version)?.[3]) < now;
}

function nonce(): string {
  return randomBytes(10).toString('hex');
}
