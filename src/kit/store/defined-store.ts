import { randomUUID } from 'node:crypto';
import type { Change, Snapshot, Stored, WriteResult } from '../../core/store.ts';
import type { Inbox, LeaseStore } from '../../engines/lease/index.ts';
import type { Clock } from '../../util/clock.ts';
import { coalesceAll } from '../../util/coalesce.ts';
import type { Connector } from '../connector.ts';
import { LazyClient } from '../lazy-client.ts';
import type { SettingsSpec } from '../settings.ts';
import { Subscription } from '../subscription.ts';
import { incrementRecord, tokenCounter } from '../token-counter.ts';
import { BATCH, batchWrites } from './batch.ts';
import type { Delete, ListItem, ListPage, Put, StoreCall, StoreSpec } from './spec.ts';

/** A stored format. No record's key is like it, since theirs have dots. */
const COUNTER_KEY = 'fence';
const PAGE_SIZE = 200;
/** How many listed records are read or deleted at a time, so that a listing leaves room for renewals. */
const STEP_SIZE = 25;

/** The lease store of a `StoreSpec`. It adds time limits, batching, clock rounding, paging, tokens and the sweep. */
export class DefinedStore<Target, Client> implements LeaseStore {
  readonly pollMs: number | undefined;
  readonly maxClockSkewMs: number | undefined;
  readonly sweep?: () => Promise<boolean>;
  readonly nextToken: () => Promise<number>;
  readonly #spec: Spec<Target, Client>;
  readonly #target: Target;
  readonly #connector: Connector<Client>;
  readonly #connection: LazyClient<Client>;
  readonly #clock: Clock;
  readonly #resolutionMs: number;
  readonly #get: (key: string) => Promise<Snapshot>;
  readonly #write: (write: Put | Delete) => Promise<WriteResult>;
  #subscription: Subscription | undefined;
  #sweepCursor: string | undefined;

  constructor(spec: Spec<Target, Client>, target: Target, connector: Connector<Client>, clock: Clock) {
    const time = typeof spec.clock === 'function' ? spec.clock(target) : spec.clock;
    const { getMany, putMany, increment } = spec;
    this.pollMs = spec.pollMs;
    this.maxClockSkewMs = time.source === 'client' ? time.maxSkewMs : undefined;
    this.#spec = spec;
    this.#target = target;
    this.#connector = connector;
    this.#connection = new LazyClient(connector, clock);
    this.#clock = clock;
    this.#resolutionMs = time.source === 'server' ? (time.resolutionMs ?? 0) : 0;

    const getOne = (key: string) => this.#call((client, call) => spec.get(client, key, call));
    const writeOne = (write: Put | Delete) =>
      this.#call((client, call) =>
        write.body === undefined ? spec.delete(client, write, call) : spec.put(client, write, call),
      );
    this.#get = getMany
      ? coalesceAll(
          async (keys: string[]) =>
            keys.length === 1
              ? [await getOne(keys[0] as string)]
              : this.#call((client, call) => getMany(client, keys, call)),
          BATCH,
        )
      : getOne;
    this.#write = putMany
      ? batchWrites(writeOne, (writes) => this.#call((client, call) => putMany(client, writes, call)))
      : writeOne;
    this.nextToken = tokenCounter(
      increment
        ? (amount) => this.#call((client, call) => increment(client, COUNTER_KEY, amount, call))
        : incrementRecord(this, COUNTER_KEY, clock),
    );
    if (spec.expiry !== 'server') this.sweep = () => this.#sweepPage();
  }

  /** Reads a key that holds no record, where describing the table or bucket could need a further permission. */
  async ready(): Promise<void> {
    await this.read('ready.probe');
  }

  async read(key: string): Promise<Snapshot> {
    return this.#rounded(await this.#get(key));
  }

  async write(
    key: string,
    expected: string | undefined,
    { body, keepMs, message }: Change & { message?: string },
  ): Promise<WriteResult> {
    let write: Put | Delete;
    if (body !== undefined) write = { key, expected, body, version: randomUUID(), keepMs, message };
    else if (expected !== undefined) write = { key, expected, message };
    else return { applied: !(await this.read(key)).stored };
    const { applied, current } = await this.#write(write);
    return { applied, current: current && this.#rounded(current) };
  }

  listen(inbox: Inbox): boolean {
    const { subscribe } = this.#spec;
    if (!subscribe) return false;
    this.#subscription ??= new Subscription(
      {
        connect: (scope) => this.#connection.use((client) => subscribe(client, inbox, scope, this.#target)),
        classify: this.#connector.classify,
      },
      this.#clock,
      () => inbox.nudge(),
    );
    return this.#subscription.listen();
  }

  async *scan(prefix: string): AsyncIterable<Snapshot & { key: string }> {
    let cursor: string | undefined;
    do {
      const page = await this.#list(prefix, cursor);
      const items = page.items.filter(({ key }) => key !== COUNTER_KEY);
      for (const step of inSteps(items)) {
        const records = await Promise.all(step.map((item) => this.#complete(item, page.now)));
        yield* records.filter(({ stored }) => stored);
      }
      cursor = page.cursor;
    } while (cursor);
  }

  async close(): Promise<void> {
    await this.#subscription?.close();
    await this.#connection.close();
  }

  #call<T>(request: (client: Client, call: StoreCall<Target>) => Promise<T>): Promise<T> {
    const target = this.#target;
    return this.#connection.use((client, scope) =>
      request(client, {
        target,
        get signal() {
          return scope.signal;
        },
      }),
    );
  }

  #list(prefix: string, cursor: string | undefined): Promise<ListPage> {
    return this.#call((client, call) => this.#spec.list(client, { prefix, cursor, limit: PAGE_SIZE }, call));
  }

  async #complete(
    { key, body, version, writtenAt }: ListItem,
    now: number,
  ): Promise<Snapshot & { key: string }> {
    if (body === undefined) return { key, ...(await this.read(key)) };
    return { key, ...this.#rounded({ stored: { body, version, writtenAt }, now }) };
  }

  /** Each call takes the next page. It asks for another call while pages have something to delete. */
  async #sweepPage(): Promise<boolean> {
    const { items, now, cursor } = await this.#list('', this.#sweepCursor);
    this.#sweepCursor = cursor || undefined;
    const slackMs = this.#resolutionMs + (this.maxClockSkewMs ?? 0);
    const expired = items.filter(({ writtenAt, keepMs = Infinity }) => writtenAt + keepMs + slackMs < now);
    for (const step of inSteps(expired))
      await Promise.all(step.map(({ key, version }) => this.write(key, version, { body: undefined })));
    return expired.length > 0 && this.#sweepCursor !== undefined;
  }

  /** The time of a write is rounded up, so that a coarse clock never ends a lease early. */
  #rounded(snapshot: Snapshot): Snapshot {
    if (this.#resolutionMs === 0 || !snapshot.stored) return snapshot;
    const stored: Stored = { ...snapshot.stored, writtenAt: snapshot.stored.writtenAt + this.#resolutionMs };
    return { stored, now: snapshot.now };
  }
}

type Spec<Target, Client> = Omit<StoreSpec<SettingsSpec, Target, Client, never>, 'settings' | 'configure'>;

function* inSteps<T>(items: readonly T[]): Iterable<T[]> {
  for (let start = 0; start < items.length; start += STEP_SIZE) yield items.slice(start, start + STEP_SIZE);
}
