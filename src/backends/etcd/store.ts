import type { Change, Snapshot, Store, WriteResult } from '../../core/store.ts';
import { toToken } from '../../engines/queue/index.ts';
import { decodeRecord, encodeRecord, type Layout } from '../../kit/tree.ts';
import type { Clock } from '../../util/clock.ts';
import { wallMs } from '../../util/unfaked.ts';
import { decode, encode, found, type KeyValue, scan, type Transport, writtenAt } from './api.ts';

const REVISION = /^[1-9]\d{0,17}$/;
const SHORTEST_STEP_MS = 1024;

/** A record is a key, and its version the revision of its last write. etcd reports no time, so each writer stores its own. */
export class EtcdStore implements Store {
  readonly maxClockSkewMs: number;
  readonly #clock: Clock;
  readonly #transport: Transport;
  readonly #layout: Layout;
  /** Leases that are never renewed, by the local time that each outlasts. */
  readonly #leases = new Map<number, Promise<string>>();

  constructor(clock: Clock, transport: Transport, layout: Layout, maxClockSkewMs: number) {
    this.maxClockSkewMs = maxClockSkewMs;
    this.#clock = clock;
    this.#transport = transport;
    this.#layout = layout;
  }

  async read(key: string): Promise<Snapshot> {
    const { kvs = [] } = await this.#transport.call('range', { key: encode(this.#path(key)) });
    return toSnapshot(kvs[0]);
  }

  async write(name: string, version: string | undefined, { body, keepMs }: Change): Promise<WriteResult> {
    if (version !== undefined && !REVISION.test(version)) return { applied: false };
    const key = encode(this.#path(name));
    const at = wallMs();
    try {
      const lease = body === undefined || keepMs === undefined ? undefined : await this.#leaseFor(keepMs);
      const reply = await this.#transport.call('txn', {
        compare: [writtenAt(key, version ?? '0')],
        success: [
          body === undefined
            ? { request_delete_range: { key } }
            : { request_put: { key, value: encode(encodeRecord({ at }, body)), lease } },
        ],
        failure: [{ request_range: { key } }],
      });
      if (!reply.succeeded) return { applied: false, current: toSnapshot(found(reply)[0]) };
      const stored = body === undefined ? undefined : { body, version: reply.header.revision, writtenAt: at };
      return { applied: true, current: { stored, now: wallMs() } };
    } catch (error) {
      // The lease may have been revoked.
      this.#leases.clear();
      throw error;
    }
  }

  async nextToken(): Promise<number> {
    const success = [{ request_put: { key: encode(`${this.#layout.root}/counter`) } }];
    const { header } = await this.#transport.call('txn', { success });
    return toToken(BigInt(header.revision));
  }

  async *scan(prefix: string): AsyncIterable<Snapshot & { key: string }> {
    for await (const pair of scan(this.#transport, this.#path(prefix))) {
      yield { key: decode(pair.key).slice(this.#path('').length), ...toSnapshot(pair) };
    }
  }

  /** The transport is the server's to close. */
  async close(): Promise<void> {}

  #path(key: string): string {
    return `${this.#layout.records}/${key}`;
  }

  /** Ends are rounded up by about a tenth, so that many writes share a lease and few leases exist at once. */
  #leaseFor(keepMs: number): Promise<string> {
    const now = this.#clock.now();
    const stepMs = Math.max(SHORTEST_STEP_MS, 2 ** Math.floor(Math.log2(keepMs / 8)));
    const endsAt = Math.ceil((now + keepMs) / stepMs) * stepMs;
    const known = this.#leases.get(endsAt);
    if (known) return known;
    const lease = this.#transport
      .call('grant', { TTL: Math.ceil((endsAt - now) / 1000) })
      .then(({ ID }) => ID);
    for (const end of this.#leases.keys()) if (end < now) this.#leases.delete(end);
    this.#leases.set(endsAt, lease);
    return lease;
  }
}

function toSnapshot(pair: KeyValue | undefined): Snapshot {
  const now = wallMs();
  if (!pair) return { stored: undefined, now };
  const { header, body } = decodeRecord<{ at: number }>(decode(pair.key), decode(pair.value), ({ at }) =>
    Number.isSafeInteger(at),
  );
  return { stored: { body, version: pair.mod_revision, writtenAt: header.at }, now };
}
