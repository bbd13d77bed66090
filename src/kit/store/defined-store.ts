import { randomUUID } from 'node:crypto';
import type { Context } from '../../core/contracts.ts';
import { invalid, permanentError } from '../../core/errors.ts';
import { withTimeout } from '../../core/retry.ts';
import type { Change, Snapshot, Stored, WriteResult } from '../../core/store.ts';
import type { Inbox, LeaseStore } from '../../engines/lease/index.ts';
import { coalesceAll } from '../../util/coalesce.ts';
import { lazy } from '../../util/lazy.ts';
import type { Connector } from '../connector.ts';
import { LazyClient } from '../lazy-client.ts';
import type { SettingsSpec } from '../settings.ts';
import { Subscription } from '../subscription.ts';
import { incrementRecord, tokenCounter } from '../token-counter.ts';
import { BATCH, batchWrites, SERIAL_BATCH } from './batch.ts';
import type { Delete, ListItem, ListPage, Put, StoreCall, StoreSpec } from './spec.ts';
import { inSteps, ListingSweep } from './sweep.ts';

/** A stored format. No record's key is like it, since theirs have dots. */
const COUNTER_KEY = 'fence';
const PAGE_SIZE = 200;
/** How many listed records are read at a time, so that a listing leaves room for renewals. */
const STEP_SIZE = 25;

/** The lease store of a `StoreSpec`. It adds time limits, batching, clock rounding, paging, tokens and the sweep. */
export class DefinedStore<Target, Client> implements LeaseStore {
  readonly pollMs: number | undefined;
  readonly maxRecordBytes: number | undefined;
  readonly maxClockSkewMs: number | undefined;
  readonly resolutionMs: number;
  readonly sweep?: () => Promise<boolean>;
  readonly nextToken: () => Promise<number>;
  readonly #spec: Spec<Target, Client>;
  readonly #target: Target;
  readonly #connector: Connector<Client>;
  readonly #connection: LazyClient<Client>;
  readonly #host: StoreHost;
  readonly #get: (key: string) => Promise<Snapshot>;
  readonly #write: (write: Put | Delete) => Promise<WriteResult>;
  #subscription: Subscription | undefined;
  readonly #sweep: ListingSweep | undefined;
  /** Absent once the server has passed. */
  #verify: (() => Promise<void>) | undefined;
  #hasWritten = false;

  constructor(spec: Spec<Target, Client>, target: Target, connector: Connector<Client>, host: StoreHost) {
    const { clock } = host;
    const time = typeof spec.clock === 'function' ? spec.clock(target) : spec.clock;
    const { getMany, putMany, getKeepMs, increment, verify } = spec;
    this.pollMs = spec.pollMs;
    this.maxRecordBytes = spec.maxRecordBytes;
    this.maxClockSkewMs = time.source === 'client' ? time.maxSkewMs : undefined;
    this.#spec = spec;
    this.#target = target;
    this.#connector = connector;
    this.#connection = new LazyClient(connector, clock);
    this.#host = host;
    this.resolutionMs = time.source === 'server' ? (time.resolutionMs ?? 0) : 0;

    const batching = spec.isBusy ? SERIAL_BATCH : BATCH;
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
          batching,
        )
      : getOne;
    const writeTogether =
      putMany &&
      batchWrites(
        writeOne,
        (writes) => this.#call((client, call) => putMany(client, writes, call)),
        batching,
      );
    this.#write = writeTogether ? async (write) => (await writeTogether(write)) ?? writeOne(write) : writeOne;
    this.nextToken = tokenCounter(
      increment
        ? (amount) => this.#call((client, call) => increment(client, COUNTER_KEY, amount, call))
        : incrementRecord(this, COUNTER_KEY, clock),
    );
    if (verify) {
      this.#verify = lazy(async () => {
        await verify({ read: (key) => this.read(key), write: (...args) => this.#apply(...args) }, target);
        this.#verify = undefined;
      });
    }
    if (spec.expiry === 'server') return;
    const sweep = new ListingSweep({
      list: (cursor) => this.#list('', cursor),
      getKeepMs: getKeepMs && ((key) => this.#call((client, call) => getKeepMs(client, key, call))),
      delete: (key, version) => this.#apply(key, version, { body: undefined }),
      slackMs: this.resolutionMs + (this.maxClockSkewMs ?? 0),
      maxInFlight: spec.maxInFlight,
    });
    this.#sweep = sweep;
    this.sweep = () => sweep.nextPage();
  }

  /** Reads a key that holds no record, where describing the table or bucket could need a further permission. */
  async ready(): Promise<void> {
    await this.read('ready.probe');
    await this.#verify?.();
  }

  async read(key: string): Promise<Snapshot> {
    return this.#rounded(await this.#get(key));
  }

  async write(
    key: string,
    expected: string | undefined,
    change: Change & { message?: string },
  ): Promise<WriteResult> {
    this.#checkSize(change.body);
    if (this.#verify) await this.#verify();
    const result = await this.#apply(key, expected, change);
    if (result.applied) this.#sweep?.onWrite(expected, change);
    const { afterFirstWrite } = this.#spec;
    if (afterFirstWrite && !this.#hasWritten) this.#host.background(this.#call(afterFirstWrite));
    this.#hasWritten = true;
    return result;
  }

  listen(inbox: Inbox): boolean {
    const { subscribe } = this.#spec;
    if (!subscribe) return false;
    const timed = <T>(poll: Promise<T>): Promise<T> => withTimeout(this.#host.clock, poll);
    this.#subscription ??= new Subscription(
      {
        connect: (scope) =>
          this.#connection.use((client) => subscribe(client, inbox, { ...scope, timed }, this.#target)),
        classify: this.#connector.classify,
      },
      this.#host.clock,
      () => inbox.nudge(),
    );
    return this.#subscription.listen();
  }

  async *scan(prefix: string): AsyncIterable<Snapshot & { key: string }> {
    let cursor: string | undefined;
    do {
      const page = await this.#list(prefix, cursor);
      const items = page.items.filter(({ key }) => key !== COUNTER_KEY);
      for (const step of inSteps(items, STEP_SIZE)) {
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

  async #apply(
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

  #checkSize(body = ''): void {
    const limit = this.maxRecordBytes;
    if (limit === undefined || Buffer.byteLength(body) <= limit) return;
    const size = `${Buffer.byteLength(body)} bytes, and the limit on ${this.#spec.name} is ${limit}`;
    throw invalid(`the record is too large: ${size}; store less, such as the address of the data`);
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

  /** The time of a write is rounded up, so that a coarse clock never ends a lease early. */
  #rounded(snapshot: Snapshot): Snapshot {
    // With NaN for a time, every holder would seem to have lapsed.
    if (Number.isNaN(snapshot.now))
      throw permanentError('the server did not send its time; does a proxy remove its Date header?');
    if (this.resolutionMs === 0 || !snapshot.stored) return snapshot;
    const stored: Stored = { ...snapshot.stored, writtenAt: snapshot.stored.writtenAt + this.resolutionMs };
    return { stored, now: snapshot.now };
  }
}

type Spec<Target, Client> = Omit<StoreSpec<SettingsSpec, Target, Client, never>, 'settings' | 'configure'>;

type StoreHost = Pick<Context, 'clock' | 'background'>;
