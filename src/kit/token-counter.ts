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

/** Counts in a record with conditional writes, for a server that cannot add. The record is a stored format. */
export function incrementRecord(store: Pick<Store, 'read' | 'write'>, key: string, clock: Clock): Increment {
  const hasShape = ({ lastToken }: Record<string, unknown>): boolean => Number.isSafeInteger(lastToken);
  return async (amount) => {
    for (let conflicts = 0; conflicts < MOST_CONFLICTS; conflicts++) {
      const { stored } = await store.read(key);
      const before = stored ? readRecord<{ lastToken: number }>(key, stored.body, hasShape).lastToken : 0;
      const body = JSON.stringify({ v: FORMAT_VERSION, lastToken: before + amount });
      if ((await store.write(key, stored?.version, { body })).applied) return before + amount;
      await clock.sleep(backOffMs(conflicts));
    }
    throw transientError('other processes kept changing the token counter');
  };
}
