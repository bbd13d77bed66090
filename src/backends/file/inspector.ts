import { statSync } from 'node:fs';
import { opendir, readdir, unlink } from 'node:fs/promises';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { LockError } from '../../core/errors.ts';
import type { Mode } from '../../core/modes.ts';
import { type Resource, toResource } from '../../core/names.ts';
import type { Inspector, LockRow } from '../../engines/session/index.ts';
import { Cards, isLive } from './cards.ts';
import { explain, quietly, unlessGone } from './faults.ts';
import { loadFlock } from './flock.ts';
import { readLabel } from './label.ts';
import { isRefused, LockedFile } from './locked-file.ts';
import { LOCK_FILE, pathOf } from './paths.ts';

const PAGE_SIZE = 200;
const ABANDONED_AFTER_MS = 60_000;

/** Reads the labels on the lock files and cards in a folder. */
export function inspector(dir: string, namespace: string): Inspector {
  /** The lock files of each resource whose key starts with `prefix`. A file may be known only by its cards. */
  async function filesByKey(prefix: string): Promise<Set<string>[]> {
    const files = new Map<string, Set<string>>();
    for (const entry of (await readdir(dir).catch(unlessGone)) ?? []) {
      const [, name, key] = (entry.startsWith(prefix) && LOCK_FILE.exec(entry)) || [];
      if (name && key) files.set(key, (files.get(key) ?? new Set<string>()).add(join(dir, name)));
    }
    return [...files.values()];
  }

  async function look(resource: Resource): Promise<LockRow[]> {
    await loadFlock();
    if (typeof resource.name !== 'string') return sightNative(pathOf(dir, resource));
    if (resource.space === 'lock')
      return [pathOf(dir, resource), pathOf(dir, resource, 'gate')].flatMap(sight);
    const [paths = []] = await filesByKey(resource.key);
    return [...paths].flatMap(sight);
  }

  const fail = (error: unknown): Promise<never> => Promise.reject(explain(error, dir));
  return {
    inspect: (resource) => look(resource).catch(fail),
    async *list() {
      await loadFlock();
      const all = await filesByKey('').catch(fail);
      while (all.length > 0) {
        const paths = all.splice(-PAGE_SIZE).flatMap((group) => [...group]);
        const page = await nextTurn()
          .then(() => paths.flatMap(sight))
          .catch(fail);
        yield page.filter(({ claim }) => claim?.resource.namespace === namespace);
      }
    },
    // Deleting the file frees the name, and the holder's next ping tells it so.
    async kill({ key, session, claim }) {
      if (!claim)
        throw new LockError('UNSUPPORTED', 'this file is freed only when the process that has it ends');
      if (!sight(key).some((sighting) => sighting.session === session)) return;
      const holders = new Cards(key).all().filter(({ role }) => role === 'reading' || role === 'converting');
      for (const { path } of [...holders, { path: key }]) await unlink(path).catch(unlessGone).catch(fail);
      new Cards(key).ring();
    },
  };
}

/** Deletes what killed processes left behind under names that nobody has used since. */
export async function sweep(dir: string, isStopped: () => boolean): Promise<void> {
  for await (const { name: entry } of await opendir(dir)) {
    if (isStopped()) return;
    const name = LOCK_FILE.exec(entry)?.[1];
    quietly(() => {
      if (!name || Date.now() - statSync(join(dir, entry)).mtimeMs < ABANDONED_AFTER_MS) return;
      if (entry === name) LockedFile.take(join(dir, name), 'exclusive')?.remove();
      else new Cards(join(dir, name)).tidy();
    });
  }
}

function sight(key: string): LockRow[] {
  const writer = statSync(key, { throwIfNoEntry: false })?.size && isRefused(key, 'shared');
  const cards = new Cards(key).all().filter(isLive);
  return [
    ...(writer ? describe(key, key, 'exclusive', true) : []),
    ...cards.flatMap(({ path, role }) =>
      describe(
        key,
        path,
        role === 'reading' || role === 'shared' ? 'shared' : 'exclusive',
        role === 'reading',
      ),
    ),
  ];
}

function describe(key: string, path: string, mode: Mode, granted: boolean): LockRow[] {
  const label = readLabel(path);
  if (!label)
    return statSync(path, { throwIfNoEntry: false })
      ? [{ key, session: path, granted, holder: { mode } }]
      : [];
  const { name, namespace, space, limit, owner, process, since, note, session } = label;
  const holder = {
    mode,
    owner,
    ...(process !== owner && { process }),
    since: new Date(since),
    ...(note && { note }),
  };
  return [{ key, session, granted, holder, claim: { resource: toResource(name, namespace, space), limit } }];
}

function sightNative(key: string): LockRow[] {
  const mode = isRefused(key, 'shared') ? 'exclusive' : isRefused(key, 'exclusive') && 'shared';
  return mode ? [{ key, session: key, granted: true, holder: { mode } }] : [];
}
