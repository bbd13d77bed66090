// The only uses of node-zookeeper-client's private members, which are those of its 1.1.
import type { Socket } from 'node:net';
import { checkPrivateMembers } from '../../kit/driver.ts';
import { Reconnector } from '../../kit/failover.ts';
import type { Address, Host } from '../../kit/url.ts';
import type { Cancel, Clock } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import { type Client, DEFAULT_PORT, type Driver } from './driver.ts';

const LONGEST_SILENCE_MS = 3000;
const NODE_DELETED = 2;

interface ConnectionManager {
  socket?: Socket;
  pendingBuffer: unknown;
  connectTimeoutHandler?: NodeJS.Timeout;
  findNextServer(connect: (server: { host: string; port: number }) => void): void;
  onSocketData(data: Buffer): void;
  registerDataWatcher(): void;
  readonly watcherManager: { emit(event: { type: number; path: string }): void };
}

/**
 * A client of our own, whose connections the kit times. Left alone, the driver keeps the process alive, waits
 * for ever on a silent server, cannot be closed while it reconnects, and throws from a socket's listener.
 */
export class OwnClient {
  readonly client: Client;
  readonly #reconnector: Reconnector<Host>;
  readonly #manager: ConnectionManager;
  #lastError: unknown;

  constructor(clock: Clock, driver: Driver, { hosts, user, password }: Address, sessionTimeout: number) {
    // The driver's list of hosts goes unused, and could not hold an IPv6 address.
    const client = driver.createClient('unused', { sessionTimeout });
    checkPrivateMembers('node-zookeeper-client', client, {
      'connectionManager.findNextServer': 'function',
      'connectionManager.onSocketData': 'function',
      'connectionManager.registerDataWatcher': 'function',
      'connectionManager.watcherManager.emit': 'function',
    });
    const manager = (client as unknown as { connectionManager: ConnectionManager }).connectionManager;
    // Leave a silent host while there is still time to save the session on another.
    const silenceMs = (): number => Math.min(client.getSessionTimeout() / 6, LONGEST_SILENCE_MS);
    this.client = client;
    this.#manager = manager;
    this.#reconnector = new Reconnector(clock, hosts, silenceMs);

    if (user !== undefined) client.addAuthInfo('digest', Buffer.from(`${user}:${password}`));
    client.on('state', ({ name }) => name === 'SYNC_CONNECTED' && this.#reconnector.connected());
    manager.findNextServer = (connect) =>
      this.#reconnector.reconnect(({ host, port = DEFAULT_PORT }) => {
        // Half a reply from the last connection would otherwise be read as the start of this one.
        manager.pendingBuffer = null;
        connect({ host, port });
        clearTimeout(manager.connectTimeoutHandler);
        return manager.socket?.unref().on('error', (error) => {
          this.#lastError = error;
        });
      });
    const receive = manager.onSocketData.bind(manager);
    manager.onSocketData = (data) => {
      try {
        receive(data);
      } catch (error) {
        manager.socket?.destroy(error as Error);
      }
    };
  }

  /** Connects, and calls `onUnreachable` whenever every host has been tried in vain. */
  start(onUnreachable: (cause: unknown) => void): void {
    this.#reconnector.onUnreachable = () => onUnreachable(this.#lastError);
    this.client.connect();
  }

  /**
   * Sends the events of all watches to `listener`. The driver would keep an emitter for each path, which is a fifth
   * of a hold's memory. It then no longer sets the watches again when it reconnects, so the caller has to.
   */
  routeWatches(listener: (path: string, isDeleted: boolean) => void): void {
    this.#manager.registerDataWatcher = ignore;
    this.#manager.watcherManager.emit = ({ type, path }) => listener(path, type === NODE_DELETED);
  }

  /** Moves to the next host if this one stays silent for too long. Call the result when it has answered. */
  expectAnswer(): Cancel {
    return this.#reconnector.expectAnswer(this.#manager.socket);
  }

  stop(): void {
    this.#reconnector.stop();
    this.#manager.socket?.destroy();
  }
}
