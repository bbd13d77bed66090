import { randomBytes } from 'node:crypto';
import { transientError } from '../../core/errors.ts';
import type { Change, Snapshot, Store, Stored, WriteResult } from '../../core/store.ts';
import { toToken } from '../../engines/queue/index.ts';
import { decodeRecord, encodeRecord } from '../../kit/tree.ts';
import type { Connection } from './connection.ts';
import { PERSISTENT, type Stat, type Transaction, toBigInt } from './driver.ts';
import type { Ensemble } from './ensemble.ts';
import { inPages, sweep } from './pages.ts';

const VERSION = /^[\da-f]{16}$/;

interface Header {
  readonly version: string;
  readonly keepMs?: number | undefined;
}

/**
 * A record is a node with one child, named for its version, and a write applies only if it can delete that child.
 * ZooKeeper's own version numbers would not do: they start again when a node is made anew.
 */
export class ZookeeperStore implements Store {
  readonly #ensemble: Ensemble;
  readonly #records: string;

  constructor(ensemble: Ensemble) {
    this.#ensemble = ensemble;
    this.#records = ensemble.layout.records;
  }

  async read(key: string): Promise<Snapshot> {
    const { connection, now } = await this.#touch();
    return this.#snapshot(connection, key, now);
  }

  async write(key: string, version: string | undefined, { body, keepMs }: Change): Promise<WriteResult> {
    if (version !== undefined && !VERSION.test(version)) return { applied: false };
    if (version === undefined && body === undefined) return { applied: !(await this.read(key)).stored };
    const connection = await this.#ensemble.common();
    const { acl } = this.#ensemble;
    const path = `${this.#records}/${key}`;
    const next = randomBytes(8).toString('hex');
    const build = (steps: Transaction): Transaction => {
      if (version === undefined) steps.create(path, Buffer.of(), acl, PERSISTENT);
      else steps.remove(`${path}/${version}`);
      if (body === undefined) return steps.remove(path);
      return steps
        .create(`${path}/${next}`, Buffer.of(), acl, PERSISTENT)
        .setData(path, Buffer.from(encodeRecord({ version: next, keepMs }, body)));
    };

    let outcome = await connection.commit(path, build);
    if (outcome === 'NO_NODE' && version === undefined) {
      await this.#ensemble.ensurePaths(connection);
      outcome = await connection.commit(path, build);
    }
    if (typeof outcome === 'string') return { applied: false };
    const stat = outcome.at(-1)?.stat;
    if (body === undefined || !stat) return { applied: true };
    const now = timeOf(stat);
    return { applied: true, current: { stored: { body, version: next, writtenAt: now }, now } };
  }

  async nextToken(): Promise<number> {
    return toToken((await this.#touch()).zxid);
  }

  async *scan(prefix: string): AsyncIterable<Snapshot & { key: string }> {
    const { connection, now } = await this.#touch();
    const keys = (await connection.children(this.#records)).filter((key) => key.startsWith(prefix));
    for await (const page of inPages(keys, async (key) => ({
      key,
      ...(await this.#snapshot(connection, key, now)),
    }))) {
      yield* page.filter(({ stored }) => stored);
    }
  }

  /** Also removes the parents that dead holders left empty, as the driver cannot make container nodes. */
  async sweep(): Promise<void> {
    const connection = await this.#ensemble.common();
    const { queues } = this.#ensemble.layout;
    const [parents, keys] = await Promise.all([
      connection.children(queues),
      connection.children(this.#records),
    ]);
    await sweep(parents, async (key) => {
      const path = `${queues}/${key}`;
      return (await connection.children(path)).length === 0 && connection.remove(path);
    });
    if (keys.length === 0) return;
    const { now } = await this.#touch();
    await sweep(keys, async (key) => {
      const record = await this.#fetch(connection, key).catch(() => undefined);
      if (!record || now <= record.writtenAt + (record.keepMs ?? Infinity)) return false;
      return (await this.write(key, record.version, { body: undefined })).applied;
    });
  }

  /** The ensemble is the server's to close. */
  async close(): Promise<void> {}

  /** A write tells the leader's time, and brings our server up to date for the reads that follow. */
  async #touch(): Promise<{ connection: Connection; now: number; zxid: bigint }> {
    const connection = await this.#ensemble.common();
    const touch = async (): Promise<Stat | undefined> => {
      const outcome = await connection.commit(this.#records, (empty) =>
        empty.setData(this.#records, Buffer.of()),
      );
      return typeof outcome === 'string' ? undefined : outcome[0]?.stat;
    };
    const stat = (await touch()) ?? (await this.#ensemble.ensurePaths(connection).then(touch));
    if (!stat) throw transientError(`${this.#records} was deleted while in use`);
    return { connection, now: timeOf(stat), zxid: toBigInt(stat.mzxid) };
  }

  async #snapshot(connection: Connection, key: string, since: number): Promise<Snapshot> {
    const record = await this.#fetch(connection, key);
    if (!record) return { stored: undefined, now: since };
    const { body, version, writtenAt } = record;
    return { stored: { body, version, writtenAt }, now: Math.max(since, writtenAt) };
  }

  async #fetch(connection: Connection, key: string): Promise<(Stored & Header) | undefined> {
    const path = `${this.#records}/${key}`;
    const data = await connection.data(path);
    if (!data) return undefined;
    const { header, body } = decodeRecord<Header>(path, data.text, isHeader);
    return { ...header, body, writtenAt: timeOf(data.stat) };
  }
}

function isHeader({ version, keepMs = 0 }: Record<string, unknown>): boolean {
  return typeof version === 'string' && VERSION.test(version) && typeof keepMs === 'number';
}

function timeOf({ mtime }: Stat): number {
  return Number(toBigInt(mtime));
}
