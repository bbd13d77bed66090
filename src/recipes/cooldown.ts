import type { NamedLock } from '../core/lock.ts';
import type { Name, Resource } from '../core/names.ts';
import type { Runtime } from '../core/runtime.ts';
import type { Admission } from '../core/scheduler.ts';
import type { Snapshot } from '../core/store.ts';
import { Records } from './records.ts';

/** The cooldown that `tryRun` started on the lock or the semaphore of one name. */
export interface Cooldown {
  /** Returns when the cooldown ends, by this machine's clock, or `null` if there is none. */
  until(): Promise<Date | null>;
  /** Ends the cooldown, so that the next `tryRun` runs. */
  reset(): Promise<void>;
}

export function cooldown(runtime: Runtime, name: Name): Cooldown {
  const spaces = typeof name === 'string' ? (['lock', 'sem'] as const) : (['lock'] as const);
  const keys = spaces.map((space) => cooldownKey(runtime.resource(name, space)));
  const msLeft = async (key: string): Promise<number> => {
    const { stored, record, now } = await Records.of(runtime).request((store) =>
      store.read<{ keep?: unknown }>(key),
    );
    // Release 1 did not store the length.
    return stored && typeof record?.keep === 'number' ? stored.writtenAt + record.keep - now : 0;
  };
  return {
    until: () =>
      runtime.call(async () => {
        const leftMs = Math.max(...(await Promise.all(keys.map(msLeft))));
        return leftMs > 0 ? new Date(Date.now() + leftMs) : null;
      }),
    reset: () =>
      runtime.call(async () => {
        await Promise.all(keys.map((key) => Records.of(runtime).clear(key)));
      }),
  };
}

/** Uses the lock's own digest, so that a semaphore and a native key each have a cooldown of their own. */
function cooldownKey({ key, space }: Resource): string {
  return `once${key.slice(space.length)}`;
}

/** Records a start for each of these locks and returns `true`, unless one started under `cooldownMs` ago. */
export async function startUnlessCooling(
  locks: readonly NamedLock[],
  cooldownMs: number,
  admission: Admission,
): Promise<boolean> {
  const isCooling = ({ stored, now }: Snapshot): boolean =>
    stored !== undefined && now < stored.writtenAt + cooldownMs;
  const cooldowns = locks
    .map(({ runtime, resource }) => ({ key: cooldownKey(resource), records: Records.of(runtime) }))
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
      return (
        !isCooling(last) && (await store.write(key, last, { keep: cooldownMs }, cooldownMs)) !== undefined
      );
    }, admission);
    if (!isStarted) return false;
  }
  return true;
}
