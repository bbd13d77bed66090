import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import { createInterface } from 'node:readline';
import { text } from 'node:stream/consumers';
import type { ConnectionOptions } from 'node:tls';
import { ignore } from '../util/errors.ts';

const MOST_SOCKETS = 32;
const TCP_KEEPALIVE_MS = 10_000;

export interface HttpRequest {
  readonly method: string;
  readonly path: string;
  readonly headers?: Readonly<Record<string, string>>;
  /** It never waits for a socket behind other requests. */
  readonly isUrgent?: boolean;
  readonly signal?: AbortSignal | undefined;
}

export interface HttpResponse {
  readonly status: number;
  readonly headers: Readonly<Record<string, string | string[] | undefined>>;
  readonly body: string;
}

export interface LineListener {
  /** If it throws, the stream is closed. */
  line(line: string, status: number): void;
  closed(): void;
}

/** A request whose answer is read a line at a time. Nothing is sent before the first `write` or `end`. */
export interface LineStream {
  /** Resolves with the status once the server has begun to answer. */
  readonly opened: Promise<number>;
  write(text: string): void;
  end(): void;
  close(): void;
}

/**
 * An HTTP client for one server, for back ends that need no driver. Unlike `fetch`, it takes a private certificate
 * authority, keeps no process alive, and can be closed. It has no timeout: put it in a `LazyClient`.
 */
export class HttpClient {
  readonly #protocol: typeof http | typeof https;
  readonly #host: string;
  readonly #port: number;
  readonly #agent: http.Agent;
  readonly #urgentAgent: http.Agent;
  readonly #requests = new Set<http.ClientRequest>();

  constructor(host: string, port: number, tls: object | undefined) {
    const options = { ...(tls as ConnectionOptions | undefined), keepAlive: true };
    this.#protocol = tls ? https : http;
    this.#host = host;
    this.#port = port;
    this.#agent = new this.#protocol.Agent({ ...options, maxSockets: MOST_SOCKETS });
    this.#urgentAgent = new this.#protocol.Agent(options);
  }

  async send(options: HttpRequest, body?: string): Promise<HttpResponse> {
    const request = this.#start(options);
    // Node sends the body of a DELETE with no length, and the server would act without it.
    if (body !== undefined) request.setHeader('content-length', Buffer.byteLength(body));
    const [response] = (await once(request.end(body), 'response')) as [http.IncomingMessage];
    return { status: response.statusCode ?? 0, headers: response.headers, body: await text(response) };
  }

  stream(options: HttpRequest, listener: LineListener): LineStream {
    const request = this.#start({ ...options, isUrgent: true });
    const close = (): void => void request.destroy();
    request.setSocketKeepAlive(true, TCP_KEEPALIVE_MS);
    request.setNoDelay();
    request.on('close', () => listener.closed());
    const opened = new Promise<number>((resolve, reject) => {
      request.on('error', reject).on('response', (response) => {
        const status = response.statusCode ?? 0;
        const lines = createInterface(response).on('error', close).on('close', close);
        lines.on('line', (line) => {
          try {
            listener.line(line, status);
          } catch {
            close();
          }
        });
        resolve(status);
      });
    });
    opened.catch(ignore);
    return { opened, write: (chunk) => void request.write(chunk), end: () => void request.end(), close };
  }

  close(): void {
    for (const request of this.#requests) request.destroy();
    this.#agent.destroy();
    this.#urgentAgent.destroy();
  }

  #start({ method, path, headers, isUrgent, signal }: HttpRequest): http.ClientRequest {
    const agent = isUrgent ? this.#urgentAgent : this.#agent;
    const request = this.#protocol.request({
      host: this.#host,
      port: this.#port,
      method,
      path,
      headers,
      agent,
      signal,
    });
    this.#requests.add(request);
    return request
      .on('error', ignore)
      .on('socket', (socket) => socket.unref())
      .on('close', () => this.#requests.delete(request));
  }
}
