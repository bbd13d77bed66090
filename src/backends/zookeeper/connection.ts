import { type LockError, permanentError, transientError } from '../../core/errors.ts';
import type { ConnectScope } from '../../kit/connector.ts';
import { classifier } from '../../kit/errors.ts';
import { LazyClient } from '../../kit/lazy-client.ts';
import type { Cancel, Clock } from '../../util/clock.ts';
import type { Change, Client, Stat, State, Transaction } from './driver.ts';
import type { OwnClient } from './private.ts';

/** The answers that are not failures, as the driver names them. */
const REJECTIONS = ['NO_NODE', 'NODE_EXISTS', 'NOT_EMPTY'] as const;
export type Rejection = (typeof REJECTIONS)[number];

const REMEDIES: Readonly<Record<string, string>> = {
  NO_AUTH: 'ZooKeeper refused access; check the user and password, which need cdrw in the ACL of',
  INVALID_ACL: 'ZooKeeper refused the ACL; check the acl option, and log in if it has auth::, to create',
  AUTH_FAILED: 'ZooKeeper refused the login; check the user and password, to reach',
  NO_CHILDREN_FOR_EPHEMERALS:
    'an ephemeral node is in the way; delete it, or choose another chroot, to create',
};
const classify = classifier({ server: 'ZooKeeper', rules: [] });

type Report = (gone: boolean) => void;

interface Data {
  readonly text: string;
  readonly stat: Stat;
}

/** One session, as promises. Requests are sent, applied and answered in the order of the calls. */
export class Connection {
  readonly #requests: LazyClient<Client>;
  readonly #client: Client;
  /** Absent where the client is the user's. */
  readonly #own: OwnClient | undefined;
  /** By the entry's id, which is unique. Each hold has one, and a path or a `Set` would take more memory. */
  readonly #watches = new Map<string, readonly Report[]>();
  readonly #expiryListeners = new Set<() => void>();
  /** Told at the next change of state, or why there is none. */
  readonly #waiting = new Set<(failure?: LockError) => void>();
  #ended: LockError | undefined;
  #hasExpired = false;

  constructor(clock: Clock, client: Client, own?: OwnClient) {
    const connect = (scope: ConnectScope): Client => {
      if (own) scope.onClose(() => this.#endSession());
      return client;
    };
    this.#requests = new LazyClient({ connect, classify }, clock);
    this.#client = client;
    this.#own = own;
    client.on('state', this.#onState);
    own?.routeWatches((path, isDeleted) => this.#report(idIn(path), isDeleted));
    own?.start((cause) => this.#notify(transientError('could not connect to ZooKeeper', cause)));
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

  /** Returns the result of each operation, or the reason why none was applied. */
  commit(path: string, build: (empty: Transaction) => Transaction): Promise<{ stat?: Stat }[] | Rejection> {
    return this.#request(path, (done) => build(this.#client.transaction()).commit(done));
  }

  /** Returns `false` if the node was not there, or has children. */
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

  /** Reports once: the entry `id` of this queue is gone, or the watch broke. */
  watch(queue: string, id: string, report: Report): Cancel {
    const others = this.#watches.get(id);
    this.#watches.set(id, others ? [...others, report] : [report]);
    if (!others) this.#setWatch(`${queue}/${id}`);
    return () => {
      const rest = this.#watches.get(id)?.filter((other) => other !== report);
      if (rest?.length) this.#watches.set(id, rest);
      else this.#watches.delete(id);
    };
  }

  /** Ends the session if it is ours. */
  async close(): Promise<void> {
    const reason = transientError('the ZooKeeper session has been closed');
    this.#end(reason);
    await this.#requests.close(reason);
    this.#own?.stop();
    this.#client.removeListener('state', this.#onState);
  }

  /** Resolves when the server has confirmed it. */
  async #endSession(): Promise<void> {
    if (this.#client.getState().name !== 'SYNC_CONNECTED') return;
    const disconnected = new Promise((resolve) => this.#waiting.add(resolve));
    this.#client.close();
    await disconnected;
  }

  readonly #onState = ({ name }: State): void => {
    if (name === 'AUTH_FAILED')
      this.#end(permanentError('ZooKeeper refused the login; check the user and password'));
    else if (name === 'EXPIRED') this.#expire();
    else if (this.isConnected || this.#ended) this.#notify(this.#ended);
    if (!this.isConnected) for (const id of [...this.#watches.keys()]) this.#report(id, false);
  };

  /** One function for every path: the driver cannot drop a watcher, but does not keep the same one twice. */
  readonly #onChange = (event: Change): void => {
    this.#report(idIn(event.path), event.name === 'NODE_DELETED');
  };

  #setWatch(path: string): void {
    // Not `exists`, which leaves a watch behind on a node that has already gone.
    this.data(path, this.#onChange).then(
      (data) => data || this.#report(idIn(path), true),
      () => this.#report(idIn(path), false),
    );
  }

  #report(id: string, gone: boolean): void {
    const reports = this.#watches.get(id) ?? [];
    this.#watches.delete(id);
    for (const report of reports) report(gone);
  }

  #expire(): void {
    this.#hasExpired = true;
    const remedy = 'the ZooKeeper session has expired, and its client cannot be used again; make a new one';
    this.#end(this.#own ? transientError('the ZooKeeper session has expired') : permanentError(remedy));
    for (const listener of this.#expiryListeners) listener();
  }

  #end(reason: LockError): void {
    this.#ended ??= reason;
    this.#notify(this.#ended);
  }

  #notify(failure: LockError | undefined): void {
    const waiting = [...this.#waiting];
    this.#waiting.clear();
    for (const listener of waiting) listener(failure);
  }

  /** The driver would queue a request for ever, and then send it ahead of the login. */
  #whenConnected<T>(send: () => Promise<T>): Promise<T> {
    if (this.#ended) return Promise.reject(this.#ended);
    return this.#requests.use((_, scope) => {
      if (this.#ended) throw this.#ended;
      if (this.isConnected) return send();
      return new Promise<T>((resolve, reject) => {
        const listener = (failure?: LockError): void => (failure ? reject(failure) : resolve(send()));
        this.#waiting.add(listener);
        scope.signal.addEventListener('abort', () => this.#waiting.delete(listener));
      });
    });
  }

  #request<T>(
    path: string,
    send: (done: (error: unknown, result: T) => void) => void,
  ): Promise<T | Rejection> {
    return this.#whenConnected(
      () =>
        new Promise((resolve, reject) => {
          const cancel = this.#own?.expectAnswer();
          send((error, result) => {
            cancel?.();
            if (!error) return resolve(result);
            const { name } = error as Error;
            const rejection = REJECTIONS.find((known) => known === name);
            if (rejection) resolve(rejection);
            else if (REMEDIES[name]) reject(permanentError(`${REMEDIES[name]} ${path}`, error));
            else reject(error);
          });
        }),
    );
  }
}

function idIn(path: string): string {
  return path.slice(path.lastIndexOf('/') + 1);
}
