import type { Socket } from 'node:net';
import { backOffMs, REQUEST_TIMEOUT_MS } from '../../core/retry.ts';
import type { Address } from '../../kit/url.ts';
import type { Cancel, Clock } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import type { Client, Driver } from './driver.ts';

const DEFAULT_PORT = 2181;
const LONGEST_PATIENCE_MS = 3000;

/** The driver's private part, as of its 1.1. */
interface Manager {
  socket?: Socket;
  pendingBuffer: unknown;
  connectTimeoutHandler?: ReturnType<typeof setTimeout>;
  findNextServer(connect: (server: { host: string; port: number }) => void): void;
  onSocketData(data: Buffer): void;
}

/**
 * Makes a client of our own and steers its connections. Left alone, the driver keeps the process alive, waits
 * for ever on a silent server, cannot be closed while it reconnects, and throws from a socket's listener.
 */
export class Dialler {
  readonly client: Client;
  /** Called whenever every host has been tried in vain. */
  onUnreachable: (cause: unknown) => void = ignore;
  readonly #clock: Clock;
  readonly #hosts: Address['hosts'];
  readonly #manager: Manager;
  #turn: number;
  #failures = 0;
  #cause: unknown;
  #cancelTimer: Cancel = ignore;
  #stopped = false;

  constructor(clock: Clock, driver: Driver, { hosts, user, password }: Address, sessionTimeout: number) {
    this.#clock = clock;
    this.#hosts = hosts;
    this.#turn = Math.floor(Math.random() * hosts.length);
    // The driver's list of hosts goes unused, and could not hold an IPv6 address.
    this.client = driver.createClient('unused', { sessionTimeout });
    if (user !== undefined) this.client.addAuthInfo('digest', Buffer.from(`${user}:${password}`));
    this.client.on('state', ({ name }) => {
      if (name !== 'SYNC_CONNECTED') return;
      this.#failures = 0;
      this.#cancelTimer();
    });

    const manager = (this.client as unknown as { connectionManager: Manager }).connectionManager;
    const receive = manager.onSocketData.bind(manager);
    this.#manager = manager;
    manager.findNextServer = (connect) => this.#redial(connect);
    manager.onSocketData = (data) => {
      try {
        receive(data);
      } catch (error) {
        manager.socket?.destroy(error as Error);
      }
    };
  }

  /** Moves to the next host if this one stays silent for too long. Call the result when it has answered. */
  expectAnswer(): Cancel {
    const { socket } = this.#manager;
    const heard = socket?.bytesRead;
    // With another host to go to, leave while there is still time to save the session there.
    const patienceMs =
      this.#hosts.length > 1
        ? Math.min(this.client.getSessionTimeout() / 6, LONGEST_PATIENCE_MS)
        : REQUEST_TIMEOUT_MS;
    return this.#clock.after(patienceMs, () => {
      if (socket?.bytesRead === heard) socket?.destroy(new Error('the server did not answer'));
    });
  }

  stop(): void {
    this.#stopped = true;
    this.#cancelTimer();
    this.#manager.socket?.destroy();
  }

  #redial(connect: Parameters<Manager['findNextServer']>[0]): void {
    this.#cancelTimer();
    const rounds = this.#failures++ / this.#hosts.length;
    const isNewRound = rounds > 0 && Number.isInteger(rounds);
    if (isNewRound) this.onUnreachable(this.#cause);
    if (this.#stopped) return;
    this.#cancelTimer = this.#clock.after(isNewRound ? backOffMs(rounds) : 0, () => {
      const manager = this.#manager;
      const { host = '', port = DEFAULT_PORT } = this.#hosts[this.#turn++ % this.#hosts.length] ?? {};
      // Half a reply from the last connection would otherwise be read as the start of this one.
      manager.pendingBuffer = null;
      connect({ host, port });
      clearTimeout(manager.connectTimeoutHandler);
      manager.socket?.unref().on('error', (error) => {
        this.#cause = error;
      });
      this.#cancelTimer = this.expectAnswer();
    });
  }
}
