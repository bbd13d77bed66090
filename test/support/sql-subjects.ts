import type { Capability } from '../../src/core/contracts.ts';

/** What the session engine offers on every server. */
export const SESSION: Capability[] = ['semaphore', 'fence', 'native', 'inspect', 'force-release', 'store'];

/** What `engine=lease` offers. */
export const LEASE: Capability[] = [
  ...SESSION.filter((capability) => capability !== 'native'),
  ...(['shared', 'update', 'intent', 'convert', 'detach'] as const),
];

export const withParams = (url: string, params: string) => `${url}${url.includes('?') ? '&' : '?'}${params}`;
