export type { Isolation } from '../kit/sql/transaction.ts';
export { checkFence } from './fence.ts';
export { lockTransaction, tryLockTransaction } from './lock.ts';
export { lockedTransaction } from './locked-transaction.ts';
export type {
  Lockable,
  LockedTransactionOptions,
  StorageOptions,
  TransactionLockOptions,
  TransactionOf,
} from './types.ts';
