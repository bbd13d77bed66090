import type { SecureContext } from 'node:tls';
import { HttpClient, type HttpRequest, type LineStream } from '../../kit/http.ts';
import { LazyClient } from '../../kit/lazy-client.ts';
import type { Host } from '../../kit/url.ts';
import type { Clock } from '../../util/clock.ts';
import { messageOf } from '../../util/errors.ts';
import { printable } from '../../util/text.ts';
import type { Stream, StreamListener, WatchReply } from './api.ts';
import { toLockError } from './errors.ts';

export const DEFAULT_PORT = 2379;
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

/**
 * The JSON gateway of one member of a cluster.
 * @see https://etcd.io/docs/v3.5/dev-guide/api_grpc_gateway/
 */
export class Member {
  readonly #connection: LazyClient<HttpClient>;
  #stream: LineStream | undefined;
  #hasAnswered = false;

  constructor(clock: Clock, { host, port = DEFAULT_PORT }: Host, tls: Tls | undefined) {
    this.#connection = new LazyClient(
      {
        connect(scope) {
          const http = new HttpClient(host, port, tls);
          scope.onClose(() => http.close());
          return http;
        },
        classify: toLockError,
      },
      clock,
    );
  }

  post(path: string, body: object, token: string | undefined, isUrgent = false): Promise<unknown> {
    return this.#connection.use(async (http, { signal }) => {
      try {
        const response = await http.send(
          { ...toRequest(path, token), isUrgent, signal },
          JSON.stringify(body),
        );
        this.#hasAnswered = true;
        return unwrap(response.body, response.status);
      } catch (cause) {
        if (this.#hasAnswered || !HUNG_UP.test(messageOf(cause))) throw cause;
        throw new Error('it hung up; use etcds:// if it has TLS, and etcd:// if not', { cause });
      }
    });
  }

  /** One request whose body never ends carries every watch. The server answers only once one has been sent. */
  watch(listener: StreamListener, token: string | undefined): Promise<Stream> {
    return new Promise((resolve, reject) => {
      const open = (http: HttpClient, signal: AbortSignal): Promise<unknown> => {
        // Unless the connection is to close afterwards, Go's server stops reading a request once it starts to answer.
        const stream = http.stream(
          { ...toRequest('/v3/watch', token, { connection: 'close' }), signal },
          {
            line: (line, status) => listener.reply(unwrap(line, status) as WatchReply),
            closed: listener.closed,
          },
        );
        this.#stream = stream;
        resolve({ send: (message) => stream.write(`${JSON.stringify(message)}\n`), close: stream.close });
        return stream.opened;
      };
      this.#connection.use((http, { signal }) => open(http, signal)).catch(reject);
    });
  }

  closeStream(): void {
    this.#stream?.close();
  }

  close(): Promise<void> {
    return this.#connection.close();
  }
}

function toRequest(path: string, token: string | undefined, more?: Record<string, string>): HttpRequest {
  // `hasleader` makes a member that is cut off from the rest fail at once.
  const headers = { 'grpc-metadata-hasleader': 'true', ...(token && { authorization: token }), ...more };
  return { method: 'POST', path, headers };
}

function unwrap(answer: string, status: number): unknown {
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
