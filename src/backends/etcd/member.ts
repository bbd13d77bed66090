import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import type { Socket } from 'node:net';
import { text } from 'node:stream/consumers';
import type { SecureContext } from 'node:tls';
import type { Clock } from '../../core/clock.ts';
import { ignore } from '../../core/errors.ts';
import { ANSWER_LIMIT_MS } from '../../core/retry.ts';
import { printable } from '../../core/text.ts';
import type { Host } from '../../core/url.ts';
import type { Stream, StreamListener, WatchReply } from './api.ts';
import { onText, sendText, upgradeHeaders } from './websocket.ts';

const DEFAULT_PORT = 2379;
const MOST_SOCKETS = 32;
const TCP_KEEPALIVE_MS = 10_000;

export interface Tls {
  readonly secureContext: SecureContext;
  readonly servername: string | undefined;
}

/** What the gateway answers. A stream's messages are wrapped in `result`, and its errors in `error`. */
interface Envelope {
  readonly result?: unknown;
  readonly message?: string;
  readonly error?: string | { readonly message?: string };
}

/** The JSON gateway of one member of a cluster. */
export class Member {
  readonly #clock: Clock;
  readonly #protocol: typeof http | typeof https;
  readonly #options: https.RequestOptions;
  readonly #agent: http.Agent;
  /** Without a limit on its sockets, so that a renewal never queues behind a burst of other calls. */
  readonly #urgentAgent: http.Agent;
  readonly #requests = new Set<http.ClientRequest>();
  readonly #streams = new Set<Socket>();

  constructor(clock: Clock, { host, port = DEFAULT_PORT }: Host, tls: Tls | undefined) {
    this.#clock = clock;
    this.#protocol = tls ? https : http;
    this.#options = { host, port };
    this.#agent = new this.#protocol.Agent({ ...tls, keepAlive: true, maxSockets: MOST_SOCKETS });
    this.#urgentAgent = new this.#protocol.Agent({ ...tls, keepAlive: true });
  }

  post(path: string, body: object, token: string | undefined, isUrgent = false): Promise<unknown> {
    // `hasleader` makes a member that is cut off from the rest fail at once.
    const headers = { 'grpc-metadata-hasleader': 'true', ...(token && { authorization: token }) };
    const agent = isUrgent ? this.#urgentAgent : this.#agent;
    return this.#exchange({ method: 'POST', path, headers, agent }, async (request) => {
      const [response] = (await once(request.end(JSON.stringify(body)), 'response')) as [
        http.IncomingMessage,
      ];
      const answer = await text(response);
      return unwrap(answer, response.statusCode);
    });
  }

  async watch(listener: StreamListener, token: string | undefined): Promise<Stream> {
    // The gateway takes a WebSocket's protocol for its token.
    const headers = { ...upgradeHeaders(), ...(token && { 'sec-websocket-protocol': token }) };
    const socket = await this.#exchange(
      { path: '/v3/watch', headers, agent: this.#urgentAgent },
      async (request) => {
        request.once('response', () => request.destroy(new Error('the WebSocket was refused')));
        const [, upgraded] = (await once(request.end(), 'upgrade')) as [unknown, Socket];
        return upgraded.on('error', ignore);
      },
    );
    this.#streams.add(socket);
    socket.setKeepAlive(true, TCP_KEEPALIVE_MS).on('end', () => socket.destroy());
    socket.on('close', () => {
      this.#streams.delete(socket);
      listener.closed();
    });
    onText(socket, (message) => {
      try {
        listener.reply(unwrap(message) as WatchReply);
      } catch {
        socket.destroy();
      }
    });
    return { send: (request) => sendText(socket, JSON.stringify(request)), close: () => socket.destroy() };
  }

  closeStreams(): void {
    for (const socket of this.#streams) socket.destroy();
  }

  close(): void {
    this.closeStreams();
    for (const request of this.#requests) request.destroy();
    this.#agent.destroy();
    this.#urgentAgent.destroy();
  }

  async #exchange<T>(
    options: https.RequestOptions,
    use: (request: http.ClientRequest) => Promise<T>,
  ): Promise<T> {
    const request = this.#protocol.request({ ...this.#options, ...options });
    request.on('error', ignore).on('socket', (socket) => socket.unref());
    this.#requests.add(request);
    try {
      return await this.#clock.within(ANSWER_LIMIT_MS, use(request), () => {
        request.destroy();
        throw new Error(`no answer within ${ANSWER_LIMIT_MS / 1000}s`);
      });
    } finally {
      this.#requests.delete(request);
    }
  }
}

function unwrap(answer: string, status = 200): unknown {
  const envelope = parse(answer);
  if (envelope && status === 200 && !envelope.error) return envelope.result ?? envelope;
  const { message } = typeof envelope?.error === 'object' ? envelope.error : (envelope ?? {});
  throw new Error(printable(message ?? `HTTP ${status} ${answer.trim().slice(0, 200)}`));
}

function parse(answer: string): Envelope | undefined {
  try {
    // A stream has one message to a line, and may add an error when it ends.
    return JSON.parse(answer.split('\n', 1)[0] ?? '');
  } catch {
    return undefined;
  }
}
