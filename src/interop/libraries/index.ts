import type { Library } from '../format.ts';
import { unchanged } from '../keys.ts';
import type { LibraryName } from '../options.ts';
import { redisMutex } from '../records/redis.ts';
import { versionedItems } from '../records/versioned-items.ts';
import { advisoryLock } from './advisory-lock.ts';
import { awsflock } from './awsflock.ts';
import { clientGo } from './client-go.ts';
import { ctxlock } from './ctxlock.ts';
import { distributedLock } from './distributed-lock.ts';
import { distributedLockRs } from './distributed-lock-rs.ts';
import { dynamoDlm } from './dynamo-dlm.ts';
import { dynamodbDistributedLock } from './dynamodb-distributed-lock.ts';
import { nodeDistributedLock } from './node-distributed-lock.ts';
import { sqlalchemyDlock } from './sqlalchemy-dlock.ts';
import { symfony } from './symfony.ts';

export const LIBRARIES: Readonly<Record<LibraryName, Library>> = {
  'advisory-lock': advisoryLock(4),
  'advisory-lock-1.1.0': advisoryLock(1),
  awsflock,
  'client-go': clientGo,
  ctxlock,
  'distributed-lock': distributedLock,
  'distributed-lock-rs': distributedLockRs,
  'dynamo-dlm': dynamoDlm,
  'dynamodb-distributed-lock': dynamodbDistributedLock,
  'dynamodb-lock-client': { dynamodb: versionedItems({ unit: '', keepsItems: false }) },
  dynamolock: { dynamodb: versionedItems({ unit: 'ms', keepsItems: true }) },
  'mysql-getlock': { mysql: { key: unchanged } },
  'node-distributed-lock': nodeDistributedLock,
  'redis-semaphore': { redis: redisMutex('mutex:') },
  redlock: { redis: redisMutex() },
  'sqlalchemy-dlock': sqlalchemyDlock,
  symfony,
};
