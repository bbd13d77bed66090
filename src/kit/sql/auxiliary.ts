import { withRetries } from '../../core/retry.ts';
import { Clock } from '../../util/clock.ts';
import { keepAlive } from '../../util/keep-alive.ts';
import type { Connector } from '../connector.ts';
import type { Connection } from '../lazy-client.ts';
import { ClientPool } from '../pool.ts';

const MOST_RETRIES = 3;

/**
 * Connections for calls that belong to no `Locks`, such as `lockTransaction`: one for each key, closed when idle.
 * Calls take turns, and are repeated after a transient failure, so their work must be safe to repeat.
 */
export class AuxiliaryConnections<Client> {
  readonly #clock = new Clock();
  readonly #open = new Map<string, Connection<Client>>();

  /** `connector` is called only if `key` has no connection. */
  use<T>(key: string, connector: () => Connector<Client>, work: (client: Client) => Promise<T>): Promise<T> {
    const attempt = async (): Promise<T> => (this.#open.get(key) ?? this.#add(key, connector())).use(work);
    return keepAlive.during(withRetries(this.#clock, attempt, (failures) => failures <= MOST_RETRIES));
  }

  #add(key: string, connector: Connector<Client>): Connection<Client> {
    const forgetting: Connector<Client> = {
      ...connector,
      connect: (scope) => {
        // The next caller then brings its own settings, in which a password may have changed.
        scope.onClose(() => this.#open.get(key) === pool && this.#open.delete(key));
        return connector.connect(scope);
      },
    };
    const pool = new ClientPool(forgetting, this.#clock, 1);
    this.#open.set(key, pool);
    return pool;
  }
}
