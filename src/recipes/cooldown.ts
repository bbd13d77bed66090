import type { NamedLock } from '../core/lock.ts';

export async function startUnlessCooling(locks: readonly NamedLock[], cooldownMs: number): Promise<boolean> {
  for (const { runtime, resource } of locks) {
    const { key } = runtime.resource(resource.name, 'once');
    const { stored, now } = await runtime.store.read(key);
    if (stored && now < stored.writtenAt + cooldownMs) return false;
    const { applied } = await runtime.store.write(key, stored?.version, {
      body: '{"v":1}',
      keepMs: cooldownMs,
    });
    if (!applied) return false;
  }
  return true;
}
