import type { Backend, Capability } from '../core/contracts.ts';
import type { NativeKey } from '../core/names.ts';

/** A back end under test, and the ways in which it differs from the others. */
export interface Subject {
  /** The title of its tests. */
  readonly name: string;
  readonly url: string;
  /** The path of a module that exports `backend`, an `Opener`. Without one, `url` is opened as `connect` does. */
  readonly module?: string;
  /**
   * Whether `module` passes the URL to a back end that checks its parameters and has `setup.locate`, as those from
   * `defineStore` do. Default: only without `module`.
   */
  readonly readsUrl?: boolean;
  readonly engine: 'session' | 'lease' | 'queue';
  /** Exactly what the engine declares. The rest are tested to throw `UNSUPPORTED`. */
  readonly capabilities: readonly Capability[];
  /** Runs only a few quick cases, for a second driver or transport of a back end that has a full run. */
  readonly short?: boolean;

  /** The lease in tests that wait for one to expire. Raise it if the server needs longer. Default: 2,500. */
  readonly leaseMs?: number;
  /** How much later than its lease a dead hold may end, as with a coarse clock. Default: 0. */
  readonly expiryLagMs?: number;
  /** `false` where a silent holder keeps its lock whatever its `lease`, as under `flock`. */
  readonly expires?: boolean;
  /** `false` where waiters in different processes are served only roughly in order. */
  readonly ordered?: boolean;
  /** `false` where a waiter finds out about a release only by polling. */
  readonly pushes?: boolean;
  /** `false` where the times in records come from the clients. Set `maxClockSkew` to a second or less. */
  readonly serverClock?: boolean;
  /** `false` where the server removes expired records only minutes or days later. Test that yourself. */
  readonly tidies?: boolean;
  /** The size of the largest record, where that is less than 300 KiB. */
  readonly maxRecordBytes?: number;
  /** `false` where a second process cannot reach the same locks. */
  readonly processes?: boolean;
  /** Whether a second thread can renew its leases, which `maxStall` needs. Default: only without `module`. */
  readonly renewsInThread?: boolean;
  /** `true` where the driver's idle connections keep the process alive until `close()`. */
  readonly lingers?: boolean;
  /** `true` for a server that handles only a few hundred requests a second. The suite then puts less load on it. */
  readonly slow?: boolean;
  /** The details of a hold that `inspect` shows, besides its mode. Default: all, or none for session locks. */
  readonly shows?: readonly ('name' | 'owner' | 'note' | 'since' | 'waiters')[];
  /**
   * Each `host:port` in `url` to put a relay in front of. Default: the URL's hosts that have a port. `[]` leaves out
   * the tests of network faults, for a driver that discovers its servers itself.
   */
  readonly addresses?: readonly string[];
  /** Makes a native key that is different for each `serial`. Needed with the `native` capability. */
  nativeKey?(serial: number): NativeKey;
  /** Returns the name of every key, row, file or node in the store. Without it, clean-up is not checked. */
  remains?(): Promise<readonly string[]>;
  /** Restarts the server with its data, to check that tokens survive. It is called last, while nothing else runs. */
  restart?(): Promise<unknown>;
}

/** Builds the back end for a URL, which may lead through relays. `close` ends a client that it made. */
export type Opener = (url: string) => Opened | Promise<Opened>;

/** A back end, alone or with a function that closes its client. */
export type Opened = Backend | { backend: Backend; close(): unknown };

/** The two functions that the suite needs of a test runner. Those of node:test, Vitest and Mocha fit. */
export interface Runner {
  describe(title: string, body: () => void): unknown;
  test(title: string, body: () => Promise<void>): unknown;
}
