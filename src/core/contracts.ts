import type { Clock } from '../util/clock.ts';
import type { TimeSource } from '../util/time.ts';
import type { Access } from './access.ts';
import type { Liveness } from './liveness.ts';
import type { Mode } from './modes.ts';
import type { Resource } from './names.ts';
import type { Scheduler } from './scheduler.ts';
import type { Renewer } from './stall/renewer.ts';
import type { Store } from './store.ts';
import type { ListedLock, LockState } from './types.ts';
import type { Wait } from './wait.ts';

/**
 * A server that keeps locks, to pass to `createLocks`. Get one from `holdfast/postgres`, `holdfast/redis` and so on.
 *
 * @experimental Its members are the contract for authors of back ends, and may change.
 */
export interface Backend {
  /** The name in messages and events: `postgres`, `redis`. */
  readonly name: string;
  /** Called once for each `Locks`. It does no I/O: connections are opened on first need. */
  open(context: Context): Engine;
  /** The most requests to have in flight at once. More are queued in the process. Default: 64. */
  readonly maxInFlight?: number | undefined;
  readonly time?: TimeSource;
  readonly setup?: Setup;
  /** The options that its factory was given, with which `maxStall` opens it again. Absent with a user's client. */
  readonly options?: object | undefined;
  /** Its client, through which `holdfast/interop` reads and writes other libraries' formats. */
  readonly access?: Access | undefined;
}

/** What an engine may do beyond a mutex. The core refuses the rest, so an engine never sees it. */
export type Capability =
  | 'shared'
  /** Update mode, and converting it to exclusive. */
  | 'update'
  /** The three intention modes and `null`. */
  | 'intent'
  /** Converting from any mode to any other. */
  | 'convert'
  | 'semaphore'
  | 'fence'
  | 'detach'
  | 'native'
  /** `inspect` and `list`. */
  | 'inspect'
  | 'force-release'
  /** Cooldowns, rate limiters and guarded values. */
  | 'store';

/** The services and settings that the core passes to an engine. */
export interface Context {
  readonly clock: Clock;
  /** Send through this every request whose number grows with the number of callers. */
  readonly scheduler: Scheduler;
  readonly namespace: string;
  readonly owner: string;
  /** `host:pid`. */
  readonly process: string;
  /** The user's `poll`, if they set one. */
  readonly pollMs: number | undefined;
  /** Throws `INVALID` if the user's `margin` is too long for this lease. */
  marginFor(leaseMs: number): number;
  /** Present with `maxStall`. An engine that has `extend` registers every lease with it, through `Lease.share`. */
  readonly renewer?: Renewer | undefined;
  /** Registers clean-up that no caller awaits. `close()` waits briefly for it. */
  background(task: Promise<unknown>): void;
}

/** One request for a hold. */
export interface Claim {
  readonly resource: Resource;
  /** `'shared'` for a semaphore. */
  readonly mode: Mode;
  /** Set for a semaphore only. */
  readonly limit: number | undefined;
  readonly permits: number;
  /** Absent unless the user set one. */
  readonly leaseMs: number | undefined;
  readonly note: string | undefined;
  /** Absent unless it differs from the context's. */
  readonly owner?: string | undefined;
  /** The core applies it, through the grant's liveness. */
  readonly renewEveryMs?: number | undefined;
  /** Whether `limit` replaces another that the semaphore is in use with. */
  readonly resize?: true | undefined;
  /** For the core alone: engines ignore it. */
  readonly lingerMs?: number | undefined;
}

/**
 * Turns claims into grants. It rejects only with `LockError`, and none of its sockets or timers keeps the
 * process alive: the core does that while a call is pending.
 */
export interface Engine {
  readonly capabilities: ReadonlySet<Capability>;
  /** Present with the `store` capability. */
  readonly store?: Store | undefined;
  /** Present where a SQL transaction can take the same locks. */
  readonly transactionLocks?: TransactionLocks | undefined;
  /** Connects and checks the server, without retrying. `createLocks` skips this, so `acquire` checks too. */
  ready(): Promise<void>;
  /**
   * Tries at least once, then waits until `wait.over`. Returns `null` only if the lock was busy, and unless it
   * returns a grant leaves nothing behind. The core releases a grant that comes after its caller has gone.
   *
   * At most one call for a name and mode waits here at a time. Calls whose `wait.over` is true from the start come
   * in any number: tries, and batches of compatible waiters. Any claim may conflict with a hold of this process.
   */
  acquire(claim: Claim, wait: Wait): Promise<Grant | null>;
  inspect(resource: Resource): Promise<LockState>;
  /** The locks and semaphores in use in the namespace, a page at a time. The core filters by prefix. */
  list(allNamespaces?: boolean): AsyncIterable<ListedLock>;
  /** Returns the number of holds ended. */
  forceRelease(resource: Resource, options: { killSession: boolean }): Promise<number>;
  /** Present with the `detach` capability. */
  detached?(resource: Resource, id: string): DetachedGrant;
  /** Set where a lock without a `lease` lasts as long as its connection or file, so a stall cannot lose it. */
  readonly needsNoRenewal?: boolean | undefined;
  /** For `maxStall`: renews the lease that another thread's engine gave `Lease.share`. `false` means that it is gone. */
  extend?(address: unknown, sequence: number, lengthMs: number): Promise<boolean>;
  /** Called once, after the last release. Leaves a user's own client open. */
  close(): Promise<void>;
}

/** What `lockTransaction` needs to take an engine's locks in a transaction. */
export interface TransactionLocks {
  /** The kind of server: `postgres`, `sqlserver`. */
  readonly server: string;
  /** A query whose one row tells this server and database from any other. */
  readonly identityQuery: string;
  /** Whether `identityQuery` returns this row on the engine's own connections. */
  hasIdentity(row: readonly unknown[]): Promise<boolean>;
  /** Returns what the engine would ask the server for. */
  translate(lock: Pick<Claim, 'resource' | 'mode'>): Promise<Pick<Claim, 'resource' | 'mode'>>;
}

/** An engine's side of one hold. */
export interface Grant {
  /** Reports the loss of the hold. Holds that end together may share one. */
  readonly liveness: Liveness;
  /** Confirms the hold with the server, reporting a loss through `liveness`. */
  renew(leaseMs: number | undefined): Promise<void>;
  /** Draws a token and then confirms the hold. In the other order a paused holder could get a higher token than its successor. */
  fence(): Promise<number>;
  /** Whether each `fence` returns a greater token. Otherwise a grant whose token was read does not linger. */
  readonly drawsNewTokens?: boolean;
  /**
   * Moves to a mode that covers the present one, waiting as `acquire` does. Returns `false` if the lock stayed
   * busy; then, and when it rejects, the old mode holds. No other upgrade, downgrade or release overlaps it.
   */
  upgrade(mode: Mode, wait: Wait): Promise<boolean>;
  /**
   * Moves to a mode that the present one covers. Without the `convert` capability this only undoes an upgrade
   * that came too late, and a server that cannot do so may keep the stronger mode.
   */
  downgrade(mode: Mode): Promise<void>;
  /** Replaces the note that `inspect` shows. Absent where a note cannot be changed. */
  readonly setNote?: ((note: string) => Promise<void>) | undefined;
  /** The reason, if `inspect` cannot show this lock's waiters. */
  readonly whyWaitersAreHidden?: string | undefined;
  /** Present with the `detach` capability. Stops renewing and returns the id. */
  detach?(): string;
  /**
   * Called once, after a loss too. Returns `false` if the hold had already ended. If the server cannot be
   * reached it rejects, and goes on trying in the background for as long as the hold could last.
   */
  release(): Promise<boolean>;
}

/** A detached hold. `false` and `null` mean that its lease has expired. */
export interface DetachedGrant {
  renew(leaseMs: number | undefined): Promise<boolean>;
  release(): Promise<boolean>;
  resume(): Promise<{ grant: Grant; mode: Mode } | null>;
}

/** What `holdfast doctor`, `schema` and `init` need of a back end. Each call closes what it opens. */
export interface Setup {
  /** Returns where the locks are. It asks the server for what only the server knows, such as a default schema. */
  locate?(): Promise<Place>;
  /** Checks for known misconfigurations, and returns a finding for each check. */
  diagnose?(): Promise<Finding[]>;
  /** Returns the script that creates, or with `drop` removes, what the back end needs. It does no I/O. */
  schema?(options: SchemaOptions & { drop: boolean }): string;
  /** Returns the same tables as ORM models, so that the ORM's migrations do not drop them. It does no I/O. */
  readonly models?: ((format: ModelFormat) => string) | undefined;
  /** Creates whatever is missing, and returns a line of text for each thing created or found. */
  init?(options: SchemaOptions): Promise<string[]>;
}

export type ModelFormat = 'prisma' | 'drizzle';

/** Where a back end keeps its locks, without secrets. Two processes exclude each other if theirs are the same. */
export interface Place {
  /** Hosts and ports, or an endpoint. Absent for files and memory. */
  readonly server?: string | undefined;
  readonly database?: string | undefined;
  readonly schema?: string | undefined;
  /** A table or a collection. */
  readonly table?: string | undefined;
  /** A bucket or a container. */
  readonly container?: string | undefined;
  /** A folder, or a prefix of keys. */
  readonly folder?: string | undefined;
  readonly engine: 'lease' | 'session' | 'queue';
  /** Whether the connection is encrypted. Absent where there is no connection, or a user's client does not tell. */
  readonly tls?: boolean | undefined;
}

/** The flags of `holdfast schema` and `init`. */
export interface SchemaOptions {
  /** The role that will take locks, where that is not the one that makes the schema. */
  readonly grantTo?: string | undefined;
  /** Provisioned capacity, where the default is on demand. */
  readonly capacity?: { readonly read: number; readonly write: number } | undefined;
  readonly tags?: Readonly<Record<string, string>> | undefined;
}

/** One line of `holdfast doctor`. */
export interface Finding {
  /** A word or two: `pooler`, `eviction`. */
  readonly check: string;
  /** `error` only where locks would be unsafe or unusable. */
  readonly level: 'ok' | 'warning' | 'error';
  readonly message: string;
  readonly remedy?: string;
}
