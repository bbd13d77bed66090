import type { Capability } from './contracts.ts';
import { LockError } from './errors.ts';
import type { Mode } from './modes.ts';

const LEASES = 'Redis, or a SQL database or files with ?engine=lease';

/** What each capability is called in a refusal, and a back end that has it. */
const OFFERS: Readonly<Record<Capability, readonly [string, string]>> = {
  shared: ['shared locks', `PostgreSQL, ${LEASES}`],
  update: ['upgradeable locks', `PostgreSQL, ${LEASES}`],
  intent: ['intention modes', LEASES],
  convert: ['this conversion', LEASES],
  semaphore: ['semaphores', `PostgreSQL, ${LEASES}`],
  fence: ['fencing tokens', `PostgreSQL, ${LEASES}`],
  detach: ['holds that outlive their process', LEASES],
  native: ['native keys', 'session locks on PostgreSQL, MySQL or files'],
  inspect: ['inspection', `PostgreSQL, ${LEASES}`],
  'force-release': ['forced release', LEASES],
  store: ['cooldowns, rate limiters or guarded values', `PostgreSQL, ${LEASES}`],
};

export const CAPABILITIES = Object.keys(OFFERS) as readonly Capability[];

export function unsupported(backend: string, capability: Capability): LockError {
  const [feature, where] = OFFERS[capability];
  return new LockError('UNSUPPORTED', `this ${backend} back end does not support ${feature}; use ${where}`);
}

export function capabilityFor(mode: Mode): Capability | undefined {
  if (mode === 'exclusive') return undefined;
  return mode === 'shared' || mode === 'update' ? mode : 'intent';
}
