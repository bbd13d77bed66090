export { describe as describeRecord } from './codec.ts';
export { leaseEngine } from './engine.ts';
export type { Inbox, Ledger, Memo } from './ledger.ts';
export { type LeaseStore, StoreLedger, storeEngine } from './store-ledger.ts';
