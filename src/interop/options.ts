import type { Duration } from '../core/duration.ts';
import type { NativeKey } from '../core/names.ts';

/** The libraries whose locks holdfast can take. */
export type LibraryName =
  | 'advisory-lock'
  | 'advisory-lock-1.1.0'
  | 'awsflock'
  | 'client-go'
  | 'ctxlock'
  | 'distributed-lock'
  | 'distributed-lock-rs'
  | 'dynamo-dlm'
  | 'dynamodb-distributed-lock'
  | 'dynamodb-lock-client'
  | 'dynamolock'
  | 'mysql-getlock'
  | 'node-distributed-lock'
  | 'redis-semaphore'
  | 'redlock'
  | 'sqlalchemy-dlock'
  | 'symfony';

/** Returns the server's own key for a name: see `NativeKey`. It must return the same key every time. */
export type KeyFunction = (name: string) => NativeKey | Promise<NativeKey>;

/** How the other library has been set up. `sortValue` and `ttl` may also be parameters of a URL. */
export interface InteropOptions {
  /** Replaces the library's own mapping from a name to a key. */
  key?: KeyFunction;
  /** For `dynamodb-lock-client` and `dynamolock` on a table with a `sortKey`: its value. */
  sortValue?: string;
  /** For `node-distributed-lock`: the age at which its clients delete a lock. Default: 20 minutes. */
  ttl?: Duration;
}
