// The conformance suite, and the contract for authors of back ends. The contract is experimental.

export type {
  Backend,
  Capability,
  Claim,
  Context,
  DetachedGrant,
  Engine,
  Finding,
  Grant,
  SchemaOptions,
  Setup,
} from '../core/contracts.ts';
export { permanentError as refusal, transientError as outage } from '../core/errors.ts';
export { Lease, Liveness } from '../core/liveness.ts';
export type { Resource } from '../core/names.ts';
export type { Change, Snapshot, Store, Stored, WriteResult } from '../core/store.ts';
export type { Wait } from '../core/wait.ts';
export { type Inbox, type LeaseStore, storeEngine } from '../engines/lease/index.ts';
export type { Cancel, Clock } from '../util/clock.ts';
export type { TimeSource } from '../util/time.ts';
export { conformance } from './conformance.ts';
export { type Match, Relay, type Traffic } from './relay.ts';
export type { Opened, Opener, Runner, Subject } from './subject.ts';
