import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Server, type Socket } from 'node:net';
import { formatHost, parseUrl } from '../kit/url.ts';
import { ignore } from '../util/errors.ts';

/** Matches a request by its bytes, read as Latin-1. */
export type Match = string | RegExp;

/** What has passed through a relay. A request or reply is one read from a socket. */
export interface Traffic {
  connections: number;
  /** The connections that are open now. */
  open: number;
  requests: number;
  replies: number;
  bytes: number;
}

type Direction = 'requests' | 'replies';

/** One direction of one connection. What is held back, a close included, is delivered later and in order. */
class Stream {
  readonly #backlog: (() => void)[] = [];
  /** What is on its way over a slow link. */
  readonly #late: (() => void)[] = [];
  #held = false;

  hold(): void {
    this.#held = true;
  }

  pass(deliver: () => void, latencyMs: number): void {
    if (latencyMs > 0 || this.#late.length > 0) {
      this.#late.push(deliver);
      setTimeout(() => this.#arrive(this.#late.shift() ?? ignore), latencyMs).unref();
    } else this.#arrive(deliver);
  }

  flow(): void {
    this.#held = false;
    for (const deliver of this.#backlog.splice(0)) deliver();
  }

  #arrive(deliver: () => void): void {
    if (this.#held) this.#backlog.push(deliver);
    else deliver();
  }
}

interface ConnectionPair extends Record<Direction, Stream> {
  cut(): void;
  /** Takes the next reply in place of the client. */
  onReply?: () => void;
}

/** A TCP proxy on loopback that injects network faults. */
export class Relay {
  readonly traffic: Traffic = { connections: 0, open: 0, requests: 0, replies: 0, bytes: 0 };
  readonly #listeners: Server[] = [];
  readonly #pairs = new Set<ConnectionPair>();
  /** The directions that are held on every connection, and whom to tell when something is caught there. */
  readonly #delays = new Map<Direction, () => void>();
  #trigger: { match: Match; onMatch(pair: ConnectionPair): void } | undefined;
  #refusing = false;
  #latencyMs = 0;
  #url: string;

  private constructor(url: string) {
    this.#url = url;
  }

  /** Starts a proxy for each of `addresses`, the `host:port` pairs in `url`. Default: the URL's hosts. */
  static async start(url: string, addresses: readonly string[] = addressesIn(url)): Promise<Relay> {
    const relay = new Relay(url);
    for (const address of addresses) await relay.#listenFor(address);
    return relay;
  }

  /** The URL that leads through the relay. */
  get url(): string {
    return this.#url;
  }

  /** Adds latency: every reply from now on arrives `ms` late, in order. `restore()` does not end this. */
  slowReplies(ms: number): void {
    this.#latencyMs = ms;
  }

  /** Forwards nothing, not even a close, and keeps every socket open. */
  silence(): void {
    this.delayRequests();
    this.delayReplies();
  }

  /** Pauses everything that clients send. Resolves when the first request has been paused. */
  delayRequests(): Promise<void> {
    return this.#delay('requests');
  }

  /** Pauses everything that servers send. Resolves when the first reply has been paused. */
  delayReplies(): Promise<void> {
    return this.#delay('replies');
  }

  /** Pauses one connection at the next matching request, so that other connections overtake it. */
  delayRequest(match: Match = ''): Promise<void> {
    return new Promise((resolve) => {
      const onMatch = (pair: ConnectionPair): void => {
        pair.requests.hold();
        resolve();
      };
      this.#trigger = { match, onMatch };
    });
  }

  /** Delivers the next matching request, cuts its connection before the reply, and then resolves. */
  dropReply(match: Match = ''): Promise<void> {
    return new Promise((resolve) => {
      const onMatch = (pair: ConnectionPair): void => {
        pair.onReply = () => {
          pair.cut();
          resolve();
        };
      };
      this.#trigger = { match, onMatch };
    });
  }

  /** Cuts every connection at both ends. Paused data is lost. */
  reset(): void {
    for (const pair of this.#pairs) pair.cut();
  }

  /** Cuts every connection, and each new one as it comes. */
  refuse(): void {
    this.#refusing = true;
    this.reset();
  }

  /** Ends every fault but `slowReplies`, and delivers the paused data. */
  restore(): void {
    this.#refusing = false;
    this.#trigger = undefined;
    this.#delays.clear();
    for (const pair of this.#pairs) {
      pair.requests.flow();
      pair.replies.flow();
    }
  }

  async close(): Promise<void> {
    this.refuse();
    await Promise.all(this.#listeners.splice(0).map((listener) => once(listener.close(), 'close')));
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #listenFor(address: string): Promise<void> {
    const [target] = parseUrl(`tcp://${address}`).hosts;
    const port = target?.port;
    if (!target || !port) throw new Error(`a relay needs a host and a port, not ${address}`);
    const listener = createServer({ noDelay: true, allowHalfOpen: true }, (client) => {
      if (this.#refusing) client.on('error', ignore).resetAndDestroy();
      else this.#join(client, connect({ host: target.host, port, noDelay: true, allowHalfOpen: true }));
    });
    await once(listener.listen(0, '127.0.0.1').unref(), 'listening');
    this.#listeners.push(listener);
    const front = `127.0.0.1:${(listener.address() as AddressInfo).port}`;
    const before = this.#url;
    this.#url = before
      .replaceAll(address, front)
      .replaceAll(encodeURIComponent(address), encodeURIComponent(front));
    if (this.#url === before) throw new Error(`${address} is not in the URL`);
  }

  #join(client: Socket, server: Socket): void {
    const pair: ConnectionPair = {
      requests: new Stream(),
      replies: new Stream(),
      cut: () => {
        this.#pairs.delete(pair);
        client.destroy();
        server.destroy();
      },
    };
    this.#pairs.add(pair);
    for (const direction of this.#delays.keys()) pair[direction].hold();
    this.traffic.connections++;
    this.traffic.open++;
    client.on('close', () => this.traffic.open--);
    this.#forward(pair, 'requests', client, server);
    this.#forward(pair, 'replies', server, client);
  }

  #forward(pair: ConnectionPair, direction: Direction, from: Socket, to: Socket): void {
    const pass = (deliver: () => void): void =>
      pair[direction].pass(deliver, direction === 'replies' ? this.#latencyMs : 0);
    from.unref().on('error', ignore);
    from.on('end', () => pass(() => to.end()));
    from.on('close', () => {
      pass(() => to.destroySoon());
      if (to.destroyed) this.#pairs.delete(pair);
    });
    from.on('data', (data: Buffer) => {
      this.traffic[direction]++;
      this.traffic.bytes += data.length;
      if (direction === 'requests') this.#checkTrigger(pair, data);
      else if (pair.onReply) return pair.onReply();
      this.#delays.get(direction)?.();
      pass(() => to.write(data));
    });
  }

  #checkTrigger(pair: ConnectionPair, request: Buffer): void {
    if (!this.#trigger) return;
    const { match, onMatch } = this.#trigger;
    const text = request.toString('latin1');
    if (typeof match === 'string' ? !text.includes(match) : !match.test(text)) return;
    this.#trigger = undefined;
    onMatch(pair);
  }

  #delay(direction: Direction): Promise<void> {
    for (const pair of this.#pairs) pair[direction].hold();
    return new Promise((resolve) => this.#delays.set(direction, resolve));
  }
}

/** The hosts of a URL that have a port. */
export function addressesIn(url: string): string[] {
  return parseUrl(url).hosts.flatMap((host) => (host.port === undefined ? [] : formatHost(host)));
}
