import type { Capability } from './contracts.ts';
import { LockError } from './errors.ts';
import type { Mode } from './modes.ts';
import type { Runtime } from './runtime.ts';

const LEASES = 'a single server with leases, which on a SQL database or files takes ?engine=lease';
const OWN_FORMAT = 'a connection without interop, whose locks the other library does not see';

/** What each capability is called in an `UNSUPPORTED` error, and where to find it. */
const DESCRIPTIONS: Readonly<Record<Capability, readonly [feature: string, remedy: string]>> = {
  shared: ['shared locks', LEASES],
  update: ['upgradeable locks', LEASES],
  intent: ['intention modes', LEASES],
  convert: ['this conversion', LEASES],
  semaphore: ['semaphores', LEASES],
  fence: ['fencing tokens', LEASES],
  detach: ['holds that outlive their process', LEASES],
  native: ['native keys', 'session locks on a SQL database, or file locks'],
  inspect: ['inspection', LEASES],
  'force-release': ['forced release', LEASES],
  store: ['cooldowns, rate limiters or guarded values', LEASES],
};

export const CAPABILITIES = Object.keys(DESCRIPTIONS) as readonly Capability[];

export function unsupported(backend: string, capability: Capability): LockError {
  const [feature, usual] = DESCRIPTIONS[capability];
  // Interop names a back end as in `redis (redlock)`. There the limit is the other library's format.
  const remedy = backend.endsWith(')') ? OWN_FORMAT : usual;
  return new LockError('UNSUPPORTED', `this ${backend} back end does not support ${feature}; use ${remedy}`);
}

export const NOTE_IS_FIXED = 'it cannot rewrite the note of a held lock';

/** Throws `UNSUPPORTED` for a feature that rests on `inspect`, if that is missing or there is another `obstacle`. */
export function needInspection(
  { backend, engine }: Runtime,
  feature: string,
  obstacle: string | undefined,
): void {
  const cause = engine.capabilities.has('inspect')
    ? obstacle
    : 'it cannot show who holds or waits for a lock';
  if (cause === undefined) return;
  throw new LockError(
    'UNSUPPORTED',
    `this ${backend} back end does not support ${feature}: ${cause}; use ${LEASES}`,
  );
}

export function capabilityFor(mode: Mode): Capability | undefined {
  if (mode === 'exclusive') return undefined;
  return mode === 'shared' || mode === 'update' ? mode : 'intent';
}
