import { isTransient } from '../../core/errors.ts';
import type { WriteResult } from '../../core/store.ts';
import { type Call, type CoalesceOptions, coalesce, resolveAll } from '../../util/coalesce.ts';

/** Large enough to hide a round trip, and small enough that a renewal does not wait long behind a batch. */
export const BATCH = { maxSize: 64 };
/** A synchronous driver does one thing at a time, so the requests made meanwhile may as well share a commit. */
export const SERIAL_BATCH = { ...BATCH, maxInFlight: 1, failsQueued: isTransient };
/** A record can be 300 KiB, and servers limit the size of a request. */
const MOST_BATCH_CHARACTERS = 256 * 1024;

interface KeyedWrite {
  readonly key: string;
  readonly body?: string | undefined;
}

/**
 * Returns a function whose writes in one tick go to the server together. A batch has no key twice, and is in the
 * order of its keys, so that two clients' batches lock rows in the same order and cannot deadlock.
 */
export function batchWrites<Write extends KeyedWrite, Result = WriteResult>(
  writeOne: (write: Write) => Promise<Result>,
  writeMany: (writes: Write[]) => Promise<readonly Result[]>,
  options: CoalesceOptions = BATCH,
): (write: Write) => Promise<Result> {
  async function send(calls: readonly Call<Write, Result>[]): Promise<void> {
    const writes = calls.map(({ input }) => input);
    try {
      const results = writes.length === 1 ? [await writeOne(writes[0] as Write)] : await writeMany(writes);
      resolveAll(calls, results);
    } catch (error) {
      for (const call of calls) call.reject(error);
      throw error;
    }
  }
  async function sendInParts(calls: readonly Call<Write, Result>[]): Promise<void> {
    const parts = split(calls).map(send);
    // Each part settles its own calls before the failure of one is reported.
    await Promise.allSettled(parts);
    await Promise.all(parts);
  }
  return coalesce((calls) => {
    const only = calls.length === 1 && calls[0];
    return only ? writeOne(only.input).then(only.resolve) : sendInParts(calls);
  }, options);
}

function split<C extends { readonly input: KeyedWrite }>(calls: readonly C[]): C[][] {
  const batches: C[][] = [];
  let characters = 0;
  for (const call of calls.toSorted((a, b) => compare(a.input.key, b.input.key))) {
    const batch = batches.at(-1);
    const size = call.input.body?.length ?? 0;
    characters += size;
    if (batch && batch.at(-1)?.input.key !== call.input.key && characters <= MOST_BATCH_CHARACTERS) {
      batch.push(call);
    } else {
      batches.push([call]);
      characters = size;
    }
  }
  return batches;
}

function compare(a: string, b: string): number {
  return a < b ? -1 : Number(a > b);
}
