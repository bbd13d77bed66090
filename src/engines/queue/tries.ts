import type { Claim } from '../../core/contracts.ts';
import type { Wait } from '../../core/wait.ts';
import { type Call, coalesce } from '../../util/coalesce.ts';
import type { Granted } from './await-grant.ts';
import { roomFor } from './rules.ts';

/** More than one, so that a request which hangs does not hold up the tries that come after it. */
const MOST_BATCHES_IN_FLIGHT = 8;

interface Try {
  readonly claim: Claim;
  readonly wait: Wait;
  attempt(): Promise<Granted | null>;
}

type TryCall = Call<Try, Granted | null>;

/**
 * Groups this process's tries that are alike. Each try adds an entry, so the first goes alone. Its answer shows how
 * many more can be granted, and those go together. Once one finds the lock busy, so do all that are left.
 */
export class TryCoalescer {
  readonly #groups = new Map<string, { size: number; submit(request: Try): Promise<Granted | null> }>();

  async run(request: Try): Promise<Granted | null> {
    const { resource, mode, permits, limit, resize } = request.claim;
    const kind = `${resource.key} ${mode} ${permits} ${limit} ${resize}`;
    const group = this.#groups.get(kind) ?? {
      size: 0,
      submit: coalesce(runBatch, { maxInFlight: MOST_BATCHES_IN_FLIGHT }),
    };
    this.#groups.set(kind, group);
    group.size++;
    try {
      return await group.submit(request);
    } finally {
      if (--group.size === 0) this.#groups.delete(kind);
    }
  }
}

async function runBatch(calls: readonly TryCall[]): Promise<void> {
  for (let start = 0, count = 1; start < calls.length; ) {
    const round = calls.slice(start, start + count);
    start += round.length;
    const outcomes = await Promise.allSettled(round.map(runOne));
    // The result of a caller who has left says nothing about the lock.
    const index = round.findLastIndex(({ input }) => !input.wait.abandoned);
    const [last, outcome] = [round[index]?.input, outcomes[index]];
    if (!last || !outcome) continue;
    if (outcome.status === 'rejected') throw outcome.reason;
    if (outcome.value) {
      count = Math.max(1, roomFor(outcome.value.queue.entries, last.claim));
      continue;
    }
    for (const { input, resolve } of calls.slice(start)) {
      input.wait.blocked(last.wait.holder);
      resolve(null);
    }
    return;
  }
}

function runOne({ input, resolve, reject }: TryCall): Promise<Granted | null> {
  const attempt = input.attempt();
  attempt.then(resolve, reject);
  return attempt;
}
