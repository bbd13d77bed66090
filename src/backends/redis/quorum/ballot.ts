import type { Context } from '../../../core/contracts.ts';
import { MODES } from '../../../core/modes.ts';
import { backOffMs, QUICK_RETRIES } from '../../../core/retry.ts';
import type { Answer, Obstacle } from '../../../engines/lease/messages.ts';
import { ignore } from '../../../util/errors.ts';
import { majorityOf, poll } from './poll.ts';
import type { Op, Vote } from './vote.ts';

/** One acquisition's votes, and what they come to. */
export class Ballot {
  readonly #context: Context;
  readonly #votes: readonly Vote[];
  readonly #majority: number;
  /** Set until it is granted. */
  #claim: Op<'acquire'> | undefined;
  /** The engine may give up on a round and start another, whose votes the first must then leave alone. */
  #round = 0;
  #grantsHeard = 0;

  constructor(context: Context, votes: readonly Vote[]) {
    this.#context = context;
    this.#votes = votes;
    this.#majority = majorityOf(votes.length);
  }

  /** Takes a server's notice of a grant, and says whether there have been enough to look again. */
  hearGrant(): boolean {
    return ++this.#grantsHeard === this.#majority;
  }

  async acquire(claim: Op<'acquire'>): Promise<Answer> {
    const round = ++this.#round;
    this.#claim = claim;
    for (let splits = 1; ; splits++) {
      const won = new Set<Vote>();
      const answer = await this.#cast(claim, won).catch((error: unknown) => {
        if (round === this.#round) this.#withdraw().catch(ignore);
        throw error;
      });
      if (round !== this.#round) return answer;
      if (answer.is === 'held') {
        this.#claim = undefined;
        return answer;
      }
      // A waiter keeps its places in the queues, but no grant: rivals with a minority each would wait for ever.
      if (claim.wait) {
        for (const vote of won) vote.withdraw().catch(ignore);
        return { ...(answer as Obstacle), is: 'waiting' };
      }
      await this.#withdraw().catch(ignore);
      if (won.size === 0 || splits > QUICK_RETRIES) return answer;
      // The servers may only have been split, with nobody holding the lock.
      await this.#context.clock.sleep(backOffMs(splits));
      if (round !== this.#round) return answer;
    }
  }

  /** A waiter's check repeats its claim, so that a server which missed the last refresh cannot vouch for it. */
  ask(request: Op<'renew' | 'check'>): Promise<Answer> {
    if (this.#claim) return this.acquire(this.#claim);
    const asked = this.#votes.map((vote) => vote.ask(request));
    return poll(this.#context.clock, asked, (answers, isFinal) => this.#standing(answers, isFinal));
  }

  release(): Promise<Answer> {
    this.#round++;
    return this.#withdraw();
  }

  /** `isHasty` settles for the first majority of answers. */
  async #cast(claim: Op<'acquire'>, won: Set<Vote>, isHasty = false): Promise<Answer> {
    const round = this.#round;
    this.#grantsHeard = 0;
    const asked = this.#votes.map(async (vote) => {
      const answer = await vote.cast(claim);
      if (answer.is === 'held') won.add(vote);
      return answer;
    });
    let isStale = false;
    const outcome = await poll(this.#context.clock, asked, (answers, isFinal) => {
      const [held, others] = [only(answers, 'held'), answers.filter(({ is }) => is !== 'held')];
      if (held.length >= this.#majority) return held[0];
      isStale = isFinal && held.length > 0 && answers.length < asked.length;
      return isFinal || isHasty || others.length >= this.#majority ? others[0] : undefined;
    });
    // While a silent server was awaited, a rival may have handed over its votes. Two who went by their old answers
    // would give up a majority each, and swap votes for ever.
    const looksAgain = isStale && claim.wait && !isHasty && round === this.#round;
    return looksAgain ? this.#cast(claim, won, true) : outcome;
  }

  #withdraw(): Promise<Answer> {
    const asked = this.#votes.map((vote) => vote.withdraw());
    this.#context.background(Promise.allSettled(asked));
    return poll(this.#context.clock, asked, (answers, isFinal) => {
      const released = only(answers, 'released');
      return (
        this.#ifGone(answers) ?? (isFinal || released.length >= this.#majority ? released[0] : undefined)
      );
    });
  }

  /** Servers disagree about a holder while its conversion is under way. */
  #standing(answers: readonly Answer[], isFinal: boolean): Answer | undefined {
    const [held, converting] = [only(answers, 'held'), only(answers, 'converting')];
    const isAgreed = ({ mode }: (typeof held)[number]): boolean =>
      held.filter((other) => other.mode === mode).length >= this.#majority;
    const clear = held.find(isAgreed) ?? converting[this.#majority - 1] ?? this.#ifGone(answers);
    if (clear || !isFinal || answers.length - only(answers, 'gone').length < this.#majority) return clear;
    if (held.length + converting.length < this.#majority) return { is: 'deadlock' };
    return converting[0] ?? held.sort((a, b) => MODES.indexOf(a.mode) - MODES.indexOf(b.mode))[0];
  }

  /** A server that is silent may still have the entry. */
  #ifGone(answers: readonly Answer[]): Answer | undefined {
    return only(answers, 'gone')[this.#votes.length - this.#majority];
  }
}

function only<Is extends Answer['is']>(answers: readonly Answer[], is: Is): (Answer & { is: Is })[] {
  return answers.filter((answer): answer is Answer & { is: Is } => answer.is === is);
}
