import type { BlobAccess } from '../backends/azblob/client.ts';
import type { DynamoAccess } from '../backends/dynamodb/client.ts';
import type { FileAccess } from '../backends/file/access.ts';
import type { KubernetesAccess } from '../backends/kubernetes/api.ts';
import type { MongoAccess } from '../backends/mongodb/client.ts';
import type { RedisAccess } from '../backends/redis/endpoint.ts';
import type { Capability, Context } from '../core/contracts.ts';
import type { Mode } from '../core/modes.ts';
import type { NativeKey } from '../core/names.ts';
import type { SqlAccess } from '../kit/sql/backend.ts';
import type { InteropOptions, KeyFunction } from './options.ts';

/** The back ends that other libraries use, and what each one's `Backend.access` holds. */
export interface AccessByBackend {
  azblob: BlobAccess;
  dynamodb: DynamoAccess;
  file: FileAccess;
  kubernetes: KubernetesAccess;
  mongodb: MongoAccess;
  mysql: SqlAccess;
  oracle: SqlAccess;
  postgres: SqlAccess;
  redis: RedisAccess;
  sqlserver: SqlAccess;
}

/** A library's formats, by back end. Of several, the first that suits the engine is used. */
export type Library = {
  readonly [Name in keyof AccessByBackend]?:
    | Format<AccessByBackend[Name]>
    | readonly Format<AccessByBackend[Name]>[];
};

interface FormatTraits {
  /** How the library maps a key that is given as a number. Default: unchanged. */
  readonly integerKey?: (integer: bigint) => bigint;
  /** What it has beyond a mutex. */
  readonly capabilities?: readonly Capability[];
  /** The modes for which it asks the server for another mode than holdfast does. */
  readonly modes?: Readonly<Partial<Record<Mode, Mode>>>;
  /** The options that it takes, besides `key`. */
  readonly options?: readonly (keyof InteropOptions)[];
}

/** How a library locks on one back end. */
export interface Format<Access> extends FormatTraits {
  readonly key: (name: string, access: Access) => NativeKey | Promise<NativeKey>;
  /** Absent where the library uses the server's own session locks. It does no I/O. */
  readonly records?: (access: Access, context: Context, options: InteropOptions) => Records;
}

/** A format together with one back end's access. */
export interface BoundFormat extends FormatTraits {
  readonly key: KeyFunction;
  readonly records?: ((context: Context, options: InteropOptions) => Records) | undefined;
}

/** A library's lease records on one server. Each operation is safe to repeat, and rejects only with `LockError`. */
export interface Records {
  readonly pollMs?: number;
  readonly longestLeaseMs?: number;
  ready(): Promise<unknown>;
  /** Takes a free lock, or extends it if `lease` has it already. After `false`, nothing is left behind. */
  take(lease: ForeignLease): Promise<boolean>;
  /** Extends the lock only if `lease` still has it. */
  renew(lease: ForeignLease): Promise<boolean>;
  /** Returns `false` if `lease` no longer had the lock. */
  drop(lease: ForeignLease): Promise<boolean>;
  close(): unknown;
}

/** One attempt on another library's lock, and then the hold. */
export interface ForeignLease {
  readonly key: string;
  /** A UUID. */
  readonly id: string;
  /** For people to read. */
  readonly owner: string;
  readonly leaseMs: number;
  /** Whether the lease has ever had another length. */
  readonly isResized?: boolean;
  /** Which of a semaphore's records. A mutex has only 0. */
  readonly slot: number;
}
