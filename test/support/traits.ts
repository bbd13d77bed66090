// What the conformance suite expects of each engine. It is not imported from the engines, or it would prove nothing.

import type { Capability } from '../../src/core/contracts.ts';

const EVERY_ENGINE: Capability[] = ['semaphore', 'fence', 'inspect', 'force-release', 'store'];

/** What the session engine offers on every server. */
export const SESSION: Capability[] = [...EVERY_ENGINE, 'native'];
export const QUEUE: Capability[] = [...EVERY_ENGINE, 'shared', 'update', 'intent'];
export const LEASE: Capability[] = [...QUEUE, 'convert', 'detach'];

/** A slow store over HTTP whose clock shows whole seconds, such as S3, Azure Blob Storage and Kubernetes. */
export const COARSE_STORE = {
  engine: 'lease',
  capabilities: LEASE,
  leaseMs: 3000,
  expiryLagMs: 2000,
  slow: true,
} as const;
