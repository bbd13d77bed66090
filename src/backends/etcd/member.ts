import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import type { SecureContext } from 'node:tls';
import { REQUEST_TIMEOUT_MS, withTimeout } from '../../core/retry.ts';
import type { Host } from '../../kit/url.ts';
import type { Clock } from '../../util/clock.ts';
import { ignore, messageOf } from '../../util/errors.ts';
import { printable } from '../../util/text.ts';
import type { Stream, StreamListener, WatchReply } from './api.ts';

const DEFAULT_PORT = 2379;
const MOST_SOCKETS = 32;
const TCP_KEEPALIVE_MS = 10_000;
/** All that etcd does when only one side speaks TLS. */
const HUNG_UP = /socket hang up|before secure TLS|ECONNRESET/;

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
  #stream: http.ClientRequest | undefined;
  #hasAnswered = false;

  constructor(clock: Clock, { host, port = DEFAULT_PORT }: Host, tls: Tls | undefined) {
    this.#clock = clock;
    this.#protocol = tls ? https : http;
    this.#options = { method: 'POST', host, port };
    this.#agent = new this.#protocol.Agent({ ...tls, keepAlive: true, maxSockets: MOST_SOCKETS });
    this.#urgentAgent = new this.#protocol.Agent({ ...tls, keepAlive: true });
  }

  async post(path: string, body: object, token: string | undefined, isUrgent = false): Promise<unknown> {
    const request = this.#start(path, token, isUrgent ? this.#urgentAgent : this.#agent);
    const exchange = async (): Promise<unknown> => {
      const [response] = (await once(request.end(JSON.stringify(body)), 'response')) as [
        http.IncomingMessage,
      ];
      this.#hasAnswered = true;
      return unwrap(await text(response), response.statusCode);
    };
    try {
      return await withTimeout(this.#clock, exchange());
    } catch (cause) {
      request.destroy();
      if (this.#hasAnswered || !HUNG_UP.test(messageOf(cause))) throw cause;
      throw new Error('it hung up; use etcds:// if it has TLS, and etcd:// if not', { cause });
    }
  }

  /** One request whose body never ends carries every watch. */
  watch(listener: StreamListener, token: string | undefined): Stream {
    const request = this.#start('/v3/watch', token, this.#urgentAgent);
    const close = (): void => void request.destroy();
    // Unless the connection is to close afterwards, Go's server stops reading a request once it starts to answer.
    request.setHeader('connection', 'close').setSocketKeepAlive(true, TCP_KEEPALIVE_MS);
    request.setNoDelay();
    const cancelTimer = this.#clock.after(REQUEST_TIMEOUT_MS, close);
    request.on('close', cancelTimer).on('close', listener.closed);
    request.on('response', (response) => {
      cancelTimer();
      const lines = createInterface(response).on('error', close).on('close', close);
      lines.on('line', (line) => {
        try {
          listener.reply(unwrap(line, response.statusCode) as WatchReply);
        } catch {
          close();
        }
      });
    });
    this.#stream = request;
    return { send: (message) => request.write(`${JSON.stringify(message)}\n`), close };
  }

  closeStream(): void {
    this.#stream?.destroy();
  }

  close(): void {
    for (const request of this.#requests) request.destroy();
    this.#agent.destroy();
    this.#urgentAgent.destroy();
  }

  #start(path: string, token: string | undefined, agent: http.Agent): http.ClientRequest {
    // `hasleader` makes a member that is cut off from the rest fail at once.
    const headers = { 'grpc-metadata-hasleader': 'true', ...(token && { authorization: token }) };
    const request = this.#protocol.request({ ...this.#options, path, headers, agent });
    this.#requests.add(request);
    return request
      .on('error', ignore)
      .on('socket', (socket) => socket.unref())
      .on('close', () => this.#requests.delete(request));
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
