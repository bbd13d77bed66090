import { type LockError, permanentError, transientError } from '../../core/errors.ts';
import { withTimeout } from '../../core/retry.ts';
import type { Cancel, Clock } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import type { Dialler } from './dialler.ts';
import type { Change, Client, Stat, State, Transaction } from './driver.ts';

/** The answers that are not failures, as the driver names them. */
const VERDICTS = ['NO_NODE', 'NODE_EXISTS', 'NOT_EMPTY'] as const;
export type Verdict = (typeof VERDICTS)[number];

const REMEDIES: Readonly<Record<string, string>> = {
  NO_AUTH: 'ZooKeeper refused access; check the user and password, which need cdrw in the ACL of',
  INVALID_ACL: 'ZooKeeper refused the ACL; check the acl option, and log in if it has auth::, to create',
  AUTH_FAILED: 'ZooKeeper refused the login; check the user and password, to reach',
  NO_CHILDREN_FOR_EPHEMERALS:
    'an ephemeral node is in the way; delete it, or choose another chroot, to create',
};
const GOODBYE_MS = 1000;

interface Data {
  readonly text: string;
  readonly stat: Stat;
}

/** One session, as promises. Requests are sent, applied and answered in the order of the calls. */
export class Connection {
  readonly #clock: Clock;
  readonly #client: Client;
  /** Absent where the client is the user's. */
  readonly #dialler: Dialler | undefined;
  readonly #watches = new Map<string, Set<(gone: boolean) => void>>();
  readonly #expiryListeners = new Set<() => void>();
  /** Told at the next change of state, or why there is none. */
  readonly #waiting = new Set<(failure?: LockError) => void>();
  #ended: LockError | undefined;
  #hasExpired = false;

  constructor(clock: Clock, client: Client, dialler?: Dialler) {
    this.#clock = clock;
    this.#client = client;
    this.#dialler = dialler;
    client.on('state', this.#onState);
    if (!dialler) return;
    dialler.onUnreachable = (cause) => this.#tell(transientError('could not connect to ZooKeeper', cause));
    client.connect();
  }

  get isConnected(): boolean {
    return !this.#ended && this.#client.getState().name === 'SYNC_CONNECTED';
  }

  get hasExpired(): boolean {
    return this.#hasExpired;
  }

  /** As the server granted it, once connected. */
  get timeoutMs(): number {
    return this.#client.getSessionTimeout();
  }

  onExpiry(listener: () => void): Cancel {
    this.#expiryListeners.add(listener);
    return () => this.#expiryListeners.delete(listener);
  }

  connected(): Promise<void> {
    return this.#whenConnected(async () => {});
  }

  async children(path: string): Promise<string[]> {
    const names = await this.#request<string[]>(path, (done) => this.#client.getChildren(path, done));
    return typeof names === 'string' ? [] : names;
  }

  async data(path: string, watcher?: (event: Change) => void): Promise<Data | undefined> {
    const data = await this.#request<Data>(path, (done) =>
      this.#client.getData(path, watcher, (error, bytes, stat) =>
        done(error, { text: Buffer.from(bytes ?? []).toString(), stat }),
      ),
    );
    return typeof data === 'string' ? undefined : data;
  }

  /** Gives the result of each operation, or the reason why none was applied. */
  commit(path: string, build: (empty: Transaction) => Transaction): Promise<{ stat?: Stat }[] | Verdict> {
    return this.#request(path, (done) => build(this.#client.transaction()).commit(done));
  }

  /** Gives `false` if the node was not there, or has children. */
  async remove(path: string): Promise<boolean> {
    return typeof (await this.commit(path, (empty) => empty.remove(path))) !== 'string';
  }

  /**
   * Makes a round trip through the leader, after which this server is up to date. The driver has no `sync`,
   * and a read proves nothing: a follower answers those for a while after it has been cut off.
   */
  async sync(path: string): Promise<void> {
    await this.commit(path, (empty) => empty.check(path));
  }

  /** Reports once: the node is gone, or the watch broke. */
  watch(path: string, report: (gone: boolean) => void): Cancel {
    const reports = this.#watches.get(path) ?? new Set();
    this.#watches.set(path, reports.add(report));
    // Not `exists`, which leaves a watch behind on a node that has already gone.
    if (reports.size === 1) {
      this.data(path, this.#onChange).then(
        (data) => data || this.#report(path, true),
        () => this.#report(path, false),
      );
    }
    return () => {
      if (reports.delete(report) && reports.size === 0 && this.#watches.get(path) === reports) {
        this.#watches.delete(path);
      }
    };
  }

  /** Ends the session if it is ours. */
  async close(): Promise<void> {
    const wasConnected = this.isConnected;
    this.#end(transientError('the ZooKeeper session has been closed'));
    if (this.#dialler && wasConnected) {
      const disconnected = new Promise((resolve) => this.#waiting.add(resolve));
      this.#client.close();
      await this.#clock.within(GOODBYE_MS, disconnected, ignore);
    }
    this.#dialler?.stop();
    this.#client.removeListener('state', this.#onState);
  }

  readonly #onState = ({ name }: State): void => {
    if (name === 'AUTH_FAILED')
      this.#end(permanentError('ZooKeeper refused the login; check the user and password'));
    else if (name === 'EXPIRED') this.#expire();
    else if (this.isConnected || this.#ended) this.#tell(this.#ended);
    if (!this.isConnected) for (const path of [...this.#watches.keys()]) this.#report(path, false);
  };

  /** One function for every path: the driver cannot drop a watcher, but does not keep the same one twice. */
  readonly #onChange = (event: Change): void => {
    this.#report(event.path, event.name === 'NODE_DELETED');
  };

  #report(path: string, gone: boolean): void {
    const reports = this.#watches.get(path) ?? [];
    this.#watches.delete(path);
    for (const report of reports) report(gone);
  }

  #expire(): void {
    this.#hasExpired = true;
    const remedy = 'the ZooKeeper session has expired, and its client cannot be used again; make a new one';
    this.#end(this.#dialler ? transientError('the ZooKeeper session has expired') : permanentError(remedy));
    for (const listener of this.#expiryListeners) listener();
  }

  #end(reason: LockError): void {
    this.#ended ??= reason;
    this.#tell(this.#ended);
  }

  #tell(failure: LockError | undefined): void {
    const waiting = [...this.#waiting];
    this.#waiting.clear();
    for (const listener of waiting) listener(failure);
  }

  /** The driver would queue a request for ever, and then send it ahead of the login. */
  #whenConnected<T>(send: () => Promise<T>): Promise<T> {
    if (this.#ended) return Promise.reject(this.#ended);
    if (this.isConnected) return withTimeout(this.#clock, send());
    let listener: (failure?: LockError) => void;
    const answer = new Promise<T>((resolve, reject) => {
      listener = (failure) => (failure ? reject(failure) : resolve(send()));
      this.#waiting.add(listener);
    });
    return withTimeout(this.#clock, answer).finally(() => this.#waiting.delete(listener));
  }

  #request<T>(path: string, send: (done: (error: unknown, result: T) => void) => void): Promise<T | Verdict> {
    return this.#whenConnected(
      () =>
        new Promise((resolve, reject) => {
          const cancel = this.#dialler?.expectAnswer();
          send((error, result) => {
            cancel?.();
            if (!error) return resolve(result);
            const { name } = error as Error;
            const verdict = VERDICTS.find((known) => known === name);
            if (verdict) resolve(verdict);
            else if (REMEDIES[name]) reject(permanentError(`${REMEDIES[name]} ${path}`, error));
            else reject(transientError('a request to ZooKeeper failed', error));
          });
        }),
    );
  }
}
