import type { Claim } from '../../core/contracts.ts';
import type { Wait } from '../../core/wait.ts';
import { ignore } from '../../util/errors.ts';

/** So many like tries go to the server together. */
const MOST_AT_ONCE = 8;

/** The like tries that are under way. */
interface Crowd {
  size: number;
  arrivals: number;
  /** Those who had arrived before a try that was refused was sent, and who was in its way. */
  refusal: { readonly arrivals: number; readonly holder: string | undefined } | undefined;
  /** The end of the line of those who take turns. */
  last: Promise<unknown>;
}

/**
 * Each try adds an entry and reads all the others, so a thousand at once would read half a million. Beyond a few,
 * this process's tries take turns, and one refusal answers all who were already there.
 */
export class Tries {
  readonly #crowds = new Map<string, Crowd>();

  async run<T>(claim: Claim, wait: Wait, attempt: () => Promise<T | null>): Promise<T | null> {
    const kind = `${claim.resource.key} ${claim.mode} ${claim.permits} ${claim.limit}`;
    const crowd = this.#crowds.get(kind) ?? {
      size: 0,
      arrivals: 0,
      refusal: undefined,
      last: Promise.resolve(),
    };
    this.#crowds.set(kind, crowd);
    const number = ++crowd.arrivals;
    const ask = async (): Promise<T | null> => {
      const { arrivals, refusal } = crowd;
      if (refusal && number <= refusal.arrivals) {
        wait.blocked(refusal.holder);
        return null;
      }
      const won = await attempt();
      if (!won && !wait.abandoned) crowd.refusal = { arrivals, holder: wait.holder };
      return won;
    };
    try {
      if (++crowd.size <= MOST_AT_ONCE) return await ask();
      const answer = crowd.last.then(ask);
      crowd.last = answer.catch(ignore);
      return await answer;
    } finally {
      if (--crowd.size === 0) this.#crowds.delete(kind);
    }
  }
}
