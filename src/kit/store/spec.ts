import type { AccessKind } from '../../core/access.ts';
import type { Finding, Place, SchemaOptions } from '../../core/contracts.ts';
import type { Snapshot, Store, Stored, WriteResult } from '../../core/store.ts';
import type { Inbox } from '../../engines/lease/index.ts';
import type { Config, ParamRules } from '../config.ts';
import type { Connector, ConnectScope } from '../connector.ts';
import type { DriverPackage } from '../driver.ts';
import type { ErrorRule, ErrorRules } from '../errors.ts';
import type { Connection, RequestScope } from '../lazy-client.ts';
import type { SettingsSpec, ValuesOf } from '../settings.ts';

/**
 * The description of a server with conditional writes, for `defineStore`. `Target` is what `configure` returns, and
 * `Client` is what `connect` returns. holdfast handles timeouts and retries, so no function here may set a timer,
 * sleep or retry.
 */
export interface StoreSpec<Settings extends SettingsSpec, Target, Client, Sdk>
  extends Operations<Target, Client> {
  /** The name in events and in `doctor`: `s3`. */
  readonly name: string;
  /** The server's name in error messages: `S3`. Default: `name`. */
  readonly title?: string;
  readonly schemes: readonly string[];
  /** The store's settings. Each may be an option of the factory or a parameter of the URL. */
  readonly settings?: Settings;
  /** The URL parameters that a driver reads. Without this, every other parameter is refused. */
  readonly params?: ParamRules;
  /** The options that take a user's own client. Default: `client`, if there is `adopt`. */
  readonly clients?: readonly string[];
  /** Works out where the locks are from the settings and the URL. It does no I/O. Default: the settings. */
  configure?(config: Config<Settings>): Target;
  /**
   * Returns where the locks are, for `doctor`. Use `connection` for what the environment or a user's client decides.
   */
  place?(target: Target, connection: Connection<Client>): StorePlace | Promise<StorePlace>;

  /** The package to load for `connect`. */
  readonly driver?: string | DriverPackage;
  /** Makes a client for a URL. */
  connect(target: Target, sdk: Sdk, scope: ConnectScope): Client | Promise<Client>;
  /** Checks a user's own client at once, and returns a function to use instead of `connect`. */
  adopt?(client: unknown, target: Target): (scope: ConnectScope) => Client | Promise<Client>;
  /** Whether the client must be replaced after a failure. Default: never. */
  readonly isBroken?: Connector<Client>['isBroken'];
  /** For a driver that works on the event loop: whether a request had no effect because the database was in use. */
  readonly isBusy?: Connector<Client>['isBusy'];

  /**
   * Tests the server, as `proveConditions` does, and throws if it is unsafe for locks. It runs once for each `Locks`,
   * on connecting or else before the first write, and in `doctor`.
   */
  verify?(store: Pick<Store, 'read' | 'write'>, target: Target): Promise<void>;
  /** Housekeeping, such as making an index. It runs in the background, and its failure is ignored. */
  afterFirstWrite?(client: Client, call: StoreCall<Target>): Promise<unknown>;

  /** Rules for the server's errors. An error that matches none is transient, unless it is a programming error. */
  readonly errors?: readonly ErrorRule[] | ((target: Target) => readonly ErrorRule[]);
  readonly caRemedy?: ErrorRules['caRemedy'];
  readonly redact?: ErrorRules['redact'];

  /** Who deletes expired records. The default, `kit`, is holdfast, which needs `keepMs` from `list` or `getKeepMs`. */
  readonly expiry?: 'server' | 'kit';
  readonly clock: StoreClock | ((target: Target) => StoreClock);
  /** The polling interval for a busy lock, while there are no notifications. */
  readonly pollMs?: number;
  /** The largest lock record that the server takes, if that is under 1 MiB. A holder that would not fit is refused. */
  readonly maxRecordBytes?: number;
  /** The most requests to have in flight at once. More are queued in the process. Default: 64. */
  readonly maxInFlight?: number;
  /** Lets `holdfast/interop` use the connection for other libraries' formats. */
  readonly accessKind?: AccessKind<{ readonly target: Target; readonly connector: Connector<Client> }>;
  readonly admin?: StoreAdmin<Target, Client>;
}

/** Where a store keeps its locks, as `doctor` prints it. */
export type StorePlace = Omit<Place, 'engine'>;

/** Whose clock the times in a store's answers come from. They are epoch milliseconds. */
export type StoreClock =
  /** The server's, rounded down to `resolutionMs` if that is given. */
  | { readonly source: 'server'; readonly resolutionMs?: number }
  /** That of the client that wrote or read, where clients differ by `maxSkewMs` at most. */
  | { readonly source: 'client'; readonly maxSkewMs: number };

/** The requests of a store. Keys are up to 63 of `a-z A-Z 0-9 _ . -`. */
export interface Operations<Target, Client> {
  /** Reads a record, seeing every acknowledged write. Returns `FOREIGN` for something that is not a record. */
  get(client: Client, key: string, call: StoreCall<Target>): Promise<Snapshot>;
  /**
   * Writes a record if it has the version `expected`, or is absent when that is `undefined`. `applied: false`
   * means that it certainly was not written. Throw a transient error if that is in doubt.
   */
  put(client: Client, write: Put, call: StoreCall<Target>): Promise<WriteResult>;
  /** Deletes a record if it has the version `expected`. */
  delete(client: Client, write: Delete, call: StoreCall<Target>): Promise<WriteResult>;
  /** Returns one page of the records whose keys start with `prefix`. */
  list(client: Client, query: ListQuery, call: StoreCall<Target>): Promise<ListPage>;

  /** Reads the keys that were asked for in one tick. Returns their snapshots in order. */
  getMany?(client: Client, keys: readonly string[], call: StoreCall<Target>): Promise<readonly Snapshot[]>;
  /**
   * Applies the puts and deletes of one tick, each under its own condition. No two have the same key. Return no
   * result for a write that certainly was not applied, and it goes to `put` or `delete` alone.
   */
  putMany?(
    client: Client,
    writes: readonly (Put | Delete)[],
    call: StoreCall<Target>,
  ): Promise<readonly (WriteResult | undefined)[]>;
  /** Reads a record's `keepMs` for the sweep, where a listing cannot show it. */
  getKeepMs?(client: Client, key: string, call: StoreCall<Target>): Promise<number | undefined>;
  /** Adds to the counter at `key`, and returns the sum. Default: conditional writes to a record. */
  increment?(client: Client, key: string, amount: number, call: StoreCall<Target>): Promise<number>;
  /**
   * Starts telling `inbox` of changes, and resolves once none can be missed. Call `inbox.receive` with the `message`
   * of each write, or `inbox.nudge` with its key. Without this, waiters poll.
   */
  subscribe?(client: Client, inbox: Inbox, scope: SubscribeScope, target: Target): Promise<unknown>;
}

/** Lets `subscribe` register its clean-up, and report that the subscription has ended. */
export interface SubscribeScope extends ConnectScope {
  /** Rejects if a long poll goes unanswered for 10 s, so that a silent connection is noticed. */
  timed<T>(poll: Promise<T>): Promise<T>;
}

/** Return this for a key that holds another program's data. Only callers that use that key get `INVALID`. */
export const FOREIGN: Stored = { body: '', version: '', writtenAt: 0 };

/** The last argument of each request: its abort signal, and what `configure` returned. */
export interface StoreCall<Target> extends RequestScope {
  readonly target: Target;
}

/** A request to delete a record if it still has the version `expected`. */
export interface Delete {
  readonly key: string;
  readonly expected: string;
  readonly body?: undefined;
  /** For subscribers, if the write is applied. */
  readonly message: string | undefined;
}

/** A request to write a record if it still has the version `expected`, or is absent when that is `undefined`. */
export interface Put {
  readonly key: string;
  readonly expected: string | undefined;
  /** JSON, to be returned exactly. */
  readonly body: string;
  /** A new, unique version, for a server that assigns none. A version must never repeat for a key. */
  readonly version: string;
  /** The record may be deleted this long after the write, and never sooner. `undefined` keeps it for ever. */
  readonly keepMs: number | undefined;
  /** For subscribers, if the write is applied. */
  readonly message: string | undefined;
}

/** A request for one page of the records whose keys start with `prefix`. */
export interface ListQuery {
  readonly prefix: string;
  /** The `cursor` that the previous page returned. */
  readonly cursor: string | undefined;
  /** The page size to aim for. */
  readonly limit: number;
}

/** One page of a listing. */
export interface ListPage {
  readonly items: readonly ListItem[];
  /** The clock at the time of the listing. */
  readonly now: number;
  /** Absent on the last page. */
  readonly cursor?: string | undefined;
}

/** A listed record. If `body` is missing, holdfast reads the record with `get`. */
export interface ListItem extends Omit<Stored, 'body'> {
  readonly key: string;
  readonly body?: string | undefined;
  /** The `keepMs` of its write. The sweep deletes no record that is listed without it. */
  readonly keepMs?: number | undefined;
}

/** `holdfast schema`, `init` and `doctor`. */
export interface StoreAdmin<Target, Client> {
  /** Returns the script that creates, or with `drop` removes, what the store needs. It does no I/O. */
  schema?(target: Target, options: SchemaOptions & { drop: boolean }): string;
  /** Creates whatever is missing, and returns a line of text for each thing created or found. */
  init?(connection: Connection<Client>, target: Target, options: SchemaOptions): Promise<string[]>;
  /** Checks for the server's known misconfigurations. */
  diagnose?(connection: Connection<Client>, target: Target): Promise<Finding[]>;
}

/** The options of a store's factory, where it declares no type of its own for them. */
export type OptionsOf<Settings extends SettingsSpec> = { url?: string; client?: unknown } & {
  [Name in keyof Settings]?: ValuesOf<Settings>[Name] | string;
};
