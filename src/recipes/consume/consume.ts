import { invalid, LockError } from '../../core/errors.ts';
import { checkText } from '../../core/names.ts';
import { checkCount, checkFunction, checkOptions, readWaitOptions, STANDALONE } from '../../core/options.ts';
import type { Held, Lock, LockOptions } from '../../core/types.ts';
import { onAbort } from '../../util/abort.ts';
import { ignore } from '../../util/errors.ts';
import { quote } from '../../util/text.ts';
import type { ConsumeCounts, ConsumeOptions, RowHandler, RowId, RowSource } from './types.ts';

/** Return this from a handler to leave its row unprocessed. The same call does not offer it again. */
export const LATER: unique symbol = Symbol.for('holdfast.later');

const PAGE_ROWS = 200;
const MOST_AT_ONCE = 10_000;
const STATES = { processed: 'processed', failed: 'failed', deferred: 'unprocessed' } as const;

interface Mutexes {
  mutex(name: string, options?: LockOptions): Lock;
}

/**
 * Calls the handler for each unfinished row of `source`, under that row's lock, so that any number of workers can
 * share the rows. A row whose worker died is handled again, so handlers must be idempotent. Resolves when no row is
 * left, or on abort.
 */
export async function consume<Row, Id extends RowId>(
  locks: Mutexes,
  source: RowSource<Row, Id>,
  handler: RowHandler<Row>,
  options?: ConsumeOptions<Id>,
): Promise<ConsumeCounts> {
  const {
    concurrency = 1,
    signal,
    onProgress,
  } = checkOptions(options, ['concurrency', 'signal', 'onProgress']);
  if (typeof locks?.mutex !== 'function')
    throw invalid(`expected the Locks that connect() returns, not ${quote(locks)}`);
  checkText(source?.name, "the source's name", 512);
  checkFunction(source.next, "the source's next");
  checkFunction(source.mark, "the source's mark");
  checkFunction(handler, 'the handler');
  if (onProgress !== undefined) checkFunction(onProgress, 'onProgress');
  if (checkCount(concurrency, 'concurrency') > MOST_AT_ONCE)
    throw invalid(`concurrency must be at most ${MOST_AT_ONCE}, not ${concurrency}`);
  readWaitOptions({ signal }, 0);

  const consumer = new Consumer(locks, source, handler, onProgress);
  if (signal?.aborted) return consumer.counts;
  const stopListening = signal && onAbort(signal, () => consumer.stop(signal.reason));
  try {
    // The first pass skips busy rows. The second waits for those still unfinished, whose workers may die.
    await consumer.pass(concurrency, 0);
    if (consumer.hasLeftRows) await consumer.pass(concurrency, Infinity);
    return consumer.counts;
  } finally {
    stopListening?.();
  }
}

class Consumer<Row, Id extends RowId> {
  readonly counts: ConsumeCounts = { processed: 0, failed: 0, deferred: 0, lost: 0 };
  hasLeftRows = false;

  readonly #locks: Mutexes;
  readonly #source: RowSource<Row, Id>;
  readonly #handler: RowHandler<Row>;
  readonly #onProgress: ConsumeOptions<Id>['onProgress'];
  readonly #stopping = new AbortController();
  readonly #deferred = new Set<string>();

  constructor(
    locks: Mutexes,
    source: RowSource<Row, Id>,
    handler: RowHandler<Row>,
    onProgress: ConsumeOptions<Id>['onProgress'],
  ) {
    this.#locks = locks;
    this.#source = source;
    this.#handler = handler;
    this.#onProgress = onProgress;
  }

  stop(reason: unknown): void {
    this.#stopping.abort(reason);
  }

  /** Visits each unfinished row once. A failure stops the other workers, and is thrown when they have settled. */
  async pass(concurrency: number, timeout: number): Promise<void> {
    const ids = this.#ids(Math.max(PAGE_ROWS, concurrency));
    const failures: unknown[] = [];
    const work = async (): Promise<void> => {
      try {
        for await (const id of ids) await this.#visit(id, timeout);
      } catch (error) {
        failures.push(error);
        this.stop(error);
      }
    };
    await Promise.all(Array.from({ length: concurrency }, work));
    if (failures.length > 0) throw failures[0];
  }

  /** Each page starts from the last id of the one before, so it costs the same however many rows are done. */
  async *#ids(limit: number): AsyncGenerator<Id> {
    const { signal } = this.#stopping;
    for (let after: Id | undefined; !signal.aborted; ) {
      const page: readonly Id[] = await this.#source.next({ after, limit });
      if (!Array.isArray(page)) throw invalid(`next must give an array of ids, not ${quote(page)}`);
      if (page.length === 0) return;
      if (after !== undefined && page.map(idText).includes(idText(after)))
        throw invalid(`next must give only ids past ${quote(after)}`);
      for (const id of page) if (!signal.aborted) yield id;
      after = page.at(-1);
    }
  }

  async #visit(id: Id, timeout: number): Promise<void> {
    const text = idText(id);
    if (this.#deferred.has(text)) return;
    const { signal } = this.#stopping;
    const lock = this.#locks.mutex(`${this.#source.name}:${text}`, STANDALONE);
    try {
      const { ran } = await lock.tryRun((held) => this.#handle(id, held), { timeout, signal });
      if (!ran) this.hasLeftRows = true;
    } catch (error) {
      if (error instanceof LockError && error.code === 'LOST') this.hasLeftRows = true;
      else if (!signal.aborted || error !== signal.reason) throw error;
    }
  }

  async #handle(id: Id, held: Held): Promise<void> {
    // The page is older than the lock, and another worker may have finished the row in between.
    const row = await this.#source.mark(id, 'working');
    if (row === undefined || row === null || !held.isHeld()) return;
    let result: { outcome: keyof ConsumeCounts; error?: unknown };
    try {
      held.signal.throwIfAborted();
      result = { outcome: (await this.#handler(row, held)) === LATER ? 'deferred' : 'processed' };
    } catch (error) {
      result = { outcome: held.signal.aborted ? 'deferred' : 'failed', error };
    }
    if (!held.isHeld()) result.outcome = 'lost';
    if (result.outcome !== 'lost') await this.#source.mark(id, STATES[result.outcome]);
    if (result.outcome === 'deferred') this.#deferred.add(idText(id));
    this.counts[result.outcome]++;
    const progress = { id, ...result, counts: { ...this.counts } };
    (async () => this.#onProgress?.(progress))().catch(ignore);
  }
}

/** The same for one id whichever type a driver returns it as. */
function idText(id: unknown): string {
  if (typeof id === 'string' || typeof id === 'bigint' || Number.isSafeInteger(id)) return String(id);
  if (id instanceof Uint8Array) return Buffer.from(id).toString('hex');
  const hint = typeof id === 'number' ? ' (have the driver give large integers as strings)' : '';
  throw invalid(`an id must be a string, a safe integer, a bigint or bytes, not ${quote(id)}${hint}`);
}
