import { LoneCalls } from './lone-calls.ts';
import { nextTick } from './unfaked.ts';

/** One call of a coalesced function. */
export interface Call<Input, Output> {
  readonly input: Input;
  resolve(output: Output): void;
  reject(error: unknown): void;
}

export interface CoalesceOptions {
  /** The most calls in one batch. Default: no limit. */
  readonly maxSize?: number;
  /** The most batches that are unsettled at a time. Calls made meanwhile join the next. Default: no limit. */
  readonly maxInFlight?: number;
  /** Whether a batch's failure also rejects the calls that are still queued, so that they are not sent late. */
  readonly failsQueued?: (error: unknown) => boolean;
  /** Whether calls that come one at a time are sent before the end of the tick. See `LoneCalls`. */
  readonly sendsLoneCallsAtOnce?: boolean;
}

/**
 * Returns a function whose calls in one tick are handed to `send` together. `send` settles each call; if it
 * rejects, so do the calls that it has not settled. A call never joins a batch that has been sent.
 */
export function coalesce<Input, Output>(
  send: (calls: readonly Call<Input, Output>[]) => Promise<unknown>,
  {
    maxSize = Infinity,
    maxInFlight = Infinity,
    failsQueued,
    sendsLoneCallsAtOnce = false,
  }: CoalesceOptions = {},
): (input: Input) => Promise<Output> {
  let queued: Call<Input, Output>[] = [];
  let inFlight = 0;
  let isScheduled = false;
  const loneCalls = sendsLoneCallsAtOnce ? new LoneCalls() : undefined;

  function schedule(): void {
    if (isScheduled || queued.length === 0) return;
    isScheduled = true;
    // From a promise callback, this runs after every caller that the last reply has woken.
    nextTick(flush);
  }

  function flush(): void {
    isScheduled = false;
    while (queued.length > 0 && inFlight < maxInFlight) sendBatch();
  }

  function sendBatch(): void {
    const calls = queued.length > maxSize ? queued.splice(0, maxSize) : queued;
    if (calls === queued) queued = [];
    inFlight++;
    const fail = (error: unknown): void => {
      for (const call of calls) call.reject(error);
      if (failsQueued?.(error)) for (const call of queued.splice(0)) call.reject(error);
      finish();
    };
    try {
      send(calls).then(finish, fail);
    } catch (error) {
      fail(error);
    }
  }

  function finish(): void {
    inFlight--;
    schedule();
  }

  return (input) =>
    new Promise((resolve, reject) => {
      queued.push({ input, resolve, reject });
      const isLone = loneCalls?.count(queued.length === 1 && inFlight === 0);
      // A full batch goes at once, so that the server works on it while this process fills the next.
      const isFull = queued.length >= maxSize && inFlight < maxInFlight;
      if (isFull || isLone) sendBatch();
      else schedule();
    });
}

/** As `coalesce`, for a `send` that returns one output for each input, in order. */
export function coalesceAll<Input, Output>(
  send: (inputs: Input[]) => Promise<readonly Output[]>,
  options?: CoalesceOptions,
): (input: Input) => Promise<Output> {
  return coalesce<Input, Output>(async (calls) => {
    resolveAll(calls, await send(calls.map(({ input }) => input)));
  }, options);
}

/** Resolves each call with the output at its index. Throws if there is not exactly one for each. */
export function resolveAll<Output>(
  calls: readonly Call<unknown, Output>[],
  outputs: readonly Output[],
): void {
  if (outputs.length !== calls.length)
    throw new RangeError(`a batch of ${calls.length} requests got ${outputs.length} results`);
  for (const [index, call] of calls.entries()) call.resolve(outputs[index] as Output);
}
