export { type ConnectOptions, connect } from './connect.ts';
export type { Backend, Capability } from './core/contracts.ts';
export type { Duration } from './core/duration.ts';
export { LockError, type LockErrorCode } from './core/errors.ts';
export type { Mode } from './core/modes.ts';
export type { Name, NativeKey } from './core/names.ts';
export type {
  AcquireOptions,
  Detached,
  Held,
  HeldGroup,
  Holder,
  ListedLock,
  Lock,
  LockEvent,
  LockOptions,
  LockState,
  Options,
  RunResult,
  TryRunOptions,
  WaitOptions,
} from './core/types.ts';
export type { StoreDefinition } from './kit/store/define.ts';
export { createLocks, Locks, type ReadWriteLock } from './locks.ts';
export type { Cooldown } from './recipes/cooldown.ts';
export type { Election, LeadOptions } from './recipes/election.ts';
export type { Guarded, UpdateOptions, Versioned } from './recipes/guarded.ts';
export type { Once, OnceOptions, OnceResult } from './recipes/once/once.ts';
export type { Rate, RateLimiter, TakeOptions, TakeResult } from './recipes/rate/limiter.ts';
export type { Quota } from './recipes/rate/window.ts';
