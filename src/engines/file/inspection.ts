import { promises as fs, opendirSync, statSync, unlinkSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { LockError } from '../../core/errors.ts';
import { type Resource, toResource } from '../../core/names.ts';
import type { Holder, ListedLock, LockState } from '../../core/types.ts';
import { monotonicMs } from '../../util/time.ts';
import { wallMs } from '../../util/unfaked.ts';
import { quietly, unlessGone } from './errors.ts';
import type { LockFolder } from './folder.ts';
import { type Label, readLabel } from './label.ts';
import { whileNobodyInspects } from './native-lock.ts';
import { LOCK_FILE, pathOf } from './paths.ts';
import type { FlockMode } from './system-calls.ts';
import { WaitQueue } from './wait-queue.ts';
import { DELETED_FILE, deleteOpenFile } from './windows.ts';

const PAGE_SIZE = 200;
const SWEEP_PAGE_SIZE = 32;
const ABANDONED_AFTER_MS = 60_000;
/** A process that has been stopped while it inspects must not hold up others for long. */
const LONGEST_PROBE_WAIT_MS = 100;

/** One hold's lock on one file, or its place in that file's queue. */
interface LockRow {
  readonly path: string;
  readonly mode: FlockMode;
  readonly isGranted: boolean;
  /** Absent if the disk was full. */
  readonly label: Label | undefined;
  /** The same on all the rows of one hold. */
  readonly holdId: string;
}

export async function inspect(folder: LockFolder, resource: Resource): Promise<LockState> {
  if (typeof resource.name === 'string')
    return summarize(await rowsOf(folder, resource), resource.space === 'sem');
  const mode = await nativeMode(folder, resource);
  return { holders: mode ? [{ mode }] : [], waiters: 0 };
}

/** Lists every namespace unless `only` names one. */
export async function* list(folder: LockFolder, only: string | undefined): AsyncIterable<ListedLock> {
  for (const [index, paths] of (await filesByKey(folder, '')).entries()) {
    if (index % PAGE_SIZE === 0) await nextTurn();
    const rows = [...paths].flatMap((path) => rowsAt(folder, path));
    const label = rows.find((row) => row.label)?.label;
    if (typeof label?.name !== 'string' || label.namespace !== (only ?? label.namespace)) continue;
    const { namespace } = label;
    const resource = toResource(label.name, namespace, label.space);
    const key = label.space === 'lock' ? pathOf(folder.dir, resource) : resource.key;
    yield {
      name: label.name,
      ...(only === undefined && { namespace }),
      key,
      ...summarize(rows, label.space === 'sem'),
    };
  }
}

/** Deleting the files frees the name. Each holder finds out at its next check. */
export async function forceRelease(folder: LockFolder, resource: Resource): Promise<number> {
  if (typeof resource.name !== 'string') {
    if (!(await nativeMode(folder, resource))) return 0;
    throw new LockError('UNSUPPORTED', 'this file is freed only when the process that has it ends');
  }
  const held = (await rowsOf(folder, resource)).filter((row) => row.isGranted && !isGate(row));
  for (const path of new Set(held.map((row) => row.path))) {
    const isSameHold = (row: LockRow): boolean => held.some(({ holdId }) => holdId === row.holdId);
    if (!rowsAt(folder, path).some(isSameHold)) continue;
    const queue = new WaitQueue(folder, path);
    const holders = queue.entries().filter(({ role }) => role === 'reading' || role === 'converting');
    for (const file of [...holders, { path }]) {
      try {
        deleteOpenFile(file.path);
      } catch (error) {
        unlessGone(error);
      }
    }
    queue.notifyNext();
  }
  return new Set(held.map(({ holdId }) => holdId)).size;
}

/**
 * Deletes what killed processes left behind under names that nobody has used since. It reads synchronously, a few
 * entries in each turn, which spares every `holdfast run` the start of Node's thread pool.
 */
export async function sweep(folder: LockFolder, isStopped: () => boolean): Promise<void> {
  const entries = opendirSync(folder.dir);
  try {
    for (let count = 0; ; count++) {
      if (count % SWEEP_PAGE_SIZE === 0) await nextTurn();
      const entry = isStopped() ? null : entries.readSync();
      if (!entry) return;
      quietly(() => removeIfAbandoned(folder, entry.name));
    }
  } finally {
    entries.closeSync();
  }
}

function removeIfAbandoned(folder: LockFolder, entry: string): void {
  const path = join(folder.dir, entry);
  if (DELETED_FILE.test(entry)) unlinkSync(path);
  const name = LOCK_FILE.exec(entry)?.[1];
  if (!name || wallMs() - statSync(path).mtimeMs < ABANDONED_AFTER_MS) return;
  if (entry === name) folder.take(path, 'exclusive')?.remove();
  else new WaitQueue(folder, join(folder.dir, name)).removeStale();
}

/** The lock files of each resource whose key starts with `prefix`. A file may be known only by its queue. */
async function filesByKey({ dir }: LockFolder, prefix: string): Promise<Set<string>[]> {
  const files = new Map<string, Set<string>>();
  for (const entry of (await fs.readdir(dir).catch(unlessGone)) ?? []) {
    const [, name, key] = (entry.startsWith(prefix) && LOCK_FILE.exec(entry)) || [];
    if (name && key) files.set(key, (files.get(key) ?? new Set<string>()).add(join(dir, name)));
  }
  return [...files.values()];
}

async function rowsOf(folder: LockFolder, resource: Resource): Promise<LockRow[]> {
  const [paths = []] =
    resource.space === 'lock'
      ? [[pathOf(folder.dir, resource), pathOf(folder.dir, resource, 'gate')]]
      : await filesByKey(folder, resource.key);
  return [...paths].flatMap((path) => rowsAt(folder, path));
}

function rowsAt(folder: LockFolder, path: string): LockRow[] {
  const queue = new WaitQueue(folder, path);
  const rows: LockRow[] = [];
  // A file with no label is not tested, since the test could make another process's try fail.
  const writer = readLabel(path);
  if (writer && folder.isRefused(path, 'shared'))
    rows.push({ path, mode: 'exclusive', isGranted: true, label: writer, holdId: writer.session });
  for (const entry of queue.entries()) {
    const label = readLabel(entry.path);
    if (!queue.isLive(entry)) continue;
    const mode = entry.role === 'reading' || entry.role === 'shared' ? 'shared' : 'exclusive';
    rows.push({
      path,
      mode,
      isGranted: entry.role === 'reading',
      label,
      holdId: label?.session ?? entry.path,
    });
  }
  return rows;
}

/** `flock` can be tested only by taking it. */
async function nativeMode(folder: LockFolder, resource: Resource): Promise<FlockMode | false> {
  const path = pathOf(folder.dir, resource);
  const test = (): FlockMode | false =>
    folder.isRefused(path, 'shared', true)
      ? 'exclusive'
      : folder.isRefused(path, 'exclusive', true) && 'shared';
  for (const startedAt = monotonicMs(); monotonicMs() - startedAt < LONGEST_PROBE_WAIT_MS; ) {
    const mode = whileNobodyInspects(folder, pathOf(folder.dir, resource, 'probe'), test);
    if (mode !== undefined) return mode;
    await nextTurn();
  }
  return test();
}

function summarize(rows: readonly LockRow[], isSemaphore: boolean): LockState {
  const atGate = new Set(rows.filter(isGate).map(({ holdId }) => holdId));
  const holders = new Map<string, Holder>();
  const waiters = new Set<string>();
  for (const row of rows.toSorted((a, b) => (a.label?.since ?? 0) - (b.label?.since ?? 0))) {
    const { holdId, mode } = row;
    if (!row.isGranted || (isSemaphore && isGate(row))) waiters.add(holdId);
    else if (isSemaphore)
      holders.set(holdId, {
        ...toHolder(row),
        mode: 'shared',
        permits: (holders.get(holdId)?.permits ?? 0) + 1,
      });
    else if (!isGate(row))
      holders.set(holdId, {
        ...toHolder(row),
        mode: mode === 'shared' && atGate.has(holdId) ? 'update' : mode,
      });
  }
  const limit = rows.find(({ label }) => label?.limit !== undefined)?.label?.limit;
  return { holders: [...holders.values()], waiters: waiters.size, ...(limit !== undefined && { limit }) };
}

function toHolder({ mode, label }: LockRow): Holder {
  if (!label) return { mode };
  const { owner, process, since, note } = label;
  return {
    mode,
    owner,
    ...(process !== owner && { process }),
    since: new Date(since),
    ...(note && { note }),
  };
}

function isGate({ path }: LockRow): boolean {
  return path.endsWith('.gate.lock');
}
