export { describe as describeRecord } from './codec.ts';
export { leaseEngine } from './engine.ts';
export type { AcquisitionState, Inbox, LeaseProtocol } from './protocol.ts';
export { QuorumProtocol } from './quorum/protocol.ts';
export { type LeaseStore, StoreProtocol, storeEngine } from './store-protocol.ts';
