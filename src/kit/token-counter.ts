import { permanentError, transientError } from '../core/errors.ts';
import { FORMAT_VERSION, readRecord } from '../core/format.ts';
import { backOffMs } from '../core/retry.ts';
import type { Store } from '../core/store.ts';
import type { Clock } from '../util/clock.ts';
import { coalesceAll } from '../util/coalesce.ts';

const MOST_CONFLICTS = 12;

/** Adds `amount` to a durable counter, and returns the sum. */
export type Increment = (amount: number) => Promise<number>;

/**
 * Returns a function that draws one fencing token. Callers who ask while a request is in flight share the next
 * request. Tokens are never drawn ahead: a later holder in another process must get a greater one.
 */
export function tokenCounter(increment: Increment): () => Promise<number> {
  return coalesceAll<void, number>(
    async (callers) => {
      const last = await increment(callers.length);
      if (!Number.isSafeInteger(last))
        throw permanentError(`the token counter is not a safe integer: ${last}`);
      return callers.map((_, index) => last - callers.length + index + 1);
    },
    { maxInFlight: 1 },
  );
}

/** How a counter's record is kept. This is a stored format. */
export interface CounterFormat {
  readonly field: string;
  /** Whether the count is never less than the store's clock in microseconds. */
  readonly followsClock?: boolean;
}

/** Counts in a record with conditional writes, for a server that cannot add. */
export function incrementRecord(
  store: Pick<Store, 'read' | 'write'>,
  key: string,
  clock: Clock,
  { field, followsClock }: CounterFormat = { field: 'lastToken' },
): Increment {
  const hasShape = (record: Record<string, unknown>): boolean => Number.isSafeInteger(record[field]);
  return async (amount) => {
    for (let conflicts = 0; conflicts < MOST_CONFLICTS; conflicts++) {
      const { stored, now } = await store.read(key);
      const last = stored ? Number(readRecord<Record<string, number>>(key, stored.body, hasShape)[field]) : 0;
      const sum = Math.max(last, followsClock ? now * 1000 : 0) + amount;
      const body = JSON.stringify({ v: FORMAT_VERSION, [field]: sum });
      if ((await store.write(key, stored?.version, { body })).applied) return sum;
      await clock.sleep(backOffMs(conflicts));
    }
    throw transientError('other processes kept changing the token counter');
  };
}
