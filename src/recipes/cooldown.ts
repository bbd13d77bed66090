import type { NamedLock } from '../core/lock.ts';
import type { Admission } from '../core/scheduler.ts';
import type { Snapshot } from '../core/store.ts';
import { Records } from './records.ts';

/** Records a start for each of these locks and returns `true`, unless one started under `cooldownMs` ago. */
export async function startUnlessCooling(
  locks: readonly NamedLock[],
  cooldownMs: number,
  admission: Admission,
): Promise<boolean> {
  const isCooling = ({ stored, now }: Snapshot): boolean =>
    stored !== undefined && now < stored.writtenAt + cooldownMs;
  // The lock's own digest, so that a semaphore and a native key each have a cooldown of their own.
  const cooldowns = locks
    .map(({ runtime, resource }) => ({
      key: `once${resource.key.slice(resource.space.length)}`,
      records: Records.of(runtime),
    }))
    .sort((a, b) => (a.key < b.key ? -1 : 1));

  // A group records no start if any member is cooling. The first member is checked as it is written.
  const others = await Promise.all(
    cooldowns.slice(1).map(({ key, records }) => records.request((store) => store.read(key), admission)),
  );
  if (others.some(isCooling)) return false;

  // Readers and permits are held together, so the conditional write picks between them. One order leaves one winner.
  for (const [index, { key, records }] of cooldowns.entries()) {
    const isStarted = await records.request(async (store) => {
      const last = others[index - 1] ?? (await store.read(key));
      return !isCooling(last) && (await store.write(key, last, {}, cooldownMs)) !== undefined;
    }, admission);
    if (!isStarted) return false;
  }
  return true;
}
