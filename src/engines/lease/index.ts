export { describe as describeRecord } from './codec.ts';
export { leaseEngine } from './engine.ts';
export type { Inbox, LeaseProtocol, Memo } from './protocol.ts';
export { type LeaseStore, StoreProtocol, storeEngine } from './store-protocol.ts';
