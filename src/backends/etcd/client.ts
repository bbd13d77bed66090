import { isTransient, transientError } from '../../core/errors.ts';
import { REQUEST_TIMEOUT_MS } from '../../core/retry.ts';
import { LazyClient } from '../../kit/lazy-client.ts';
import type { Clock } from '../../util/clock.ts';
import type { Calls, Reply, Request, Stream, StreamListener, Transport } from './api.ts';
import { isLeaseGone, toLockError } from './errors.ts';

interface Duplex {
  write(request: object): unknown;
  end(): unknown;
  cancel(): void;
  on(event: string, listener: (value: never) => void): unknown;
}

/** What holdfast uses of an `Etcd3` from the etcd3 package. */
export interface Etcd3Client {
  readonly kv: {
    range(request: object, options: object): Promise<unknown>;
    txn(request: object, options: object): Promise<unknown>;
  };
  readonly leaseClient: {
    leaseGrant(request: object, options: object): Promise<unknown>;
    leaseRevoke(request: object, options: object): Promise<unknown>;
    leaseKeepAlive(options: object): Promise<unknown>;
  };
  readonly watchClient: { watch(options: object): Promise<unknown> };
  readonly maintenance: { status(options: object): Promise<unknown> };
  readonly cluster: { memberList(request: object, options: object): Promise<unknown> };
}

type Sender = (client: Etcd3Client, request: object, options: object) => Promise<unknown>;

const SENDERS: Readonly<Record<keyof Calls, Sender>> = {
  range: ({ kv }, request, options) => kv.range(request, options),
  txn: transactOnce,
  grant: ({ leaseClient }, request, options) => leaseClient.leaseGrant(request, options),
  keepAlive,
  revoke: ({ leaseClient }, request, options) => leaseClient.leaseRevoke(request, options),
  status: ({ maintenance }, _, options) => maintenance.status(options),
  members: ({ cluster }, request, options) => cluster.memberList(request, options),
};

/** A cluster by way of the user's own etcd3 client. */
export class ClientTransport implements Transport {
  readonly #connection: LazyClient<Etcd3Client>;
  readonly #client: Etcd3Client;
  readonly #streams = new Set<Duplex>();

  constructor(clock: Clock, client: Etcd3Client) {
    this.#connection = new LazyClient({ connect: () => client, classify: toLockError }, clock);
    this.#client = client;
  }

  async call<Call extends keyof Calls>(call: Call, request: Request<Call>): Promise<Reply<Call>> {
    const options = { deadline: Date.now() + REQUEST_TIMEOUT_MS };
    try {
      return (await this.#connection.use((client) => SENDERS[call](client, request, options))) as Reply<Call>;
    } catch (error) {
      if (isTransient(error) && !isLeaseGone(error)) this.#closeStreams();
      throw error;
    }
  }

  async watch(listener: StreamListener): Promise<Stream> {
    const stream = (await this.#client.watchClient.watch({ deadline: Infinity })) as Duplex;
    const closed = (): void => {
      this.#streams.delete(stream);
      listener.closed();
    };
    this.#streams.add(stream);
    stream.on('data', listener.reply);
    stream.on('error', closed);
    stream.on('end', closed);
    return { send: (request) => stream.write(request), close: () => stream.cancel() };
  }

  /** The client stays open. */
  close(): Promise<void> {
    this.#closeStreams();
    return this.#connection.close();
  }

  #closeStreams(): void {
    for (const stream of this.#streams) stream.cancel();
  }
}

/** etcd3 repeats a call whose connection broke, and the answer to a repeat says nothing of the first. */
async function transactOnce({ kv }: Etcd3Client, request: object, options: object): Promise<unknown> {
  let sent = 0;
  const count = (call: unknown, next: (call: unknown) => unknown): unknown => {
    sent++;
    return next(call);
  };
  const reply = await kv.txn(request, { ...options, interceptors: [count] });
  if (sent > 1) throw transientError('the etcd3 client repeated a write, so its outcome is not known');
  return reply;
}

async function keepAlive({ leaseClient }: Etcd3Client, request: object, options: object): Promise<unknown> {
  const stream = (await leaseClient.leaseKeepAlive(options)) as Duplex;
  return new Promise((resolve, reject) => {
    stream.on('data', resolve);
    stream.on('error', reject);
    stream.write(request);
    stream.end();
  });
}
