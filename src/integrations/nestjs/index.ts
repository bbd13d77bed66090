export { Locked, type LockedOptions, OncePerTick } from './decorators.ts';
export { LockTimeoutFilter } from './filter.ts';
export { LocksHealthIndicator } from './health.ts';
export { type HoldfastAsyncOptions, HoldfastModule, type HoldfastOptions } from './module.ts';
