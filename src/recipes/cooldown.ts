import type { NamedLock } from '../core/lock.ts';
import { Records } from './records.ts';

/** Records a start for each of these locks and gives `true`, unless one started under `cooldownMs` ago. */
export async function startUnlessCooling(locks: readonly NamedLock[], cooldownMs: number): Promise<boolean> {
  const starts = await Promise.all(
    locks.map(async ({ runtime, resource }) => {
      // The lock's own digest, so that a semaphore and a native key each have a cooldown of their own.
      const key = `once${resource.key.slice(resource.space.length)}`;
      const records = Records.of(runtime);
      return { key, records, last: await records.read(key) };
    }),
  );
  if (starts.some(({ last: { stored, now } }) => stored && now < stored.writtenAt + cooldownMs)) return false;

  // Readers and permits are held together, so the write decides between them. One order leaves one winner.
  for (const { key, records, last } of starts.sort((a, b) => (a.key < b.key ? -1 : 1))) {
    if (!(await records.write(key, last, {}, cooldownMs))) return false;
  }
  return true;
}
