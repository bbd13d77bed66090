import type { Context } from '../../../core/contracts.ts';
import { MODES } from '../../../core/modes.ts';
import { backOffMs, QUICK_RETRIES } from '../../../core/retry.ts';
import { ignore } from '../../../util/errors.ts';
import type { Answer, BlockedAnswer, Op } from '../messages.ts';
import { awaitMajority, majorityOf } from './majority.ts';
import type { NodeLock } from './node-lock.ts';

/** One acquisition's locks on all the servers. It turns their answers into one. */
export class QuorumAttempt {
  readonly #context: Context;
  readonly #locks: readonly NodeLock[];
  readonly #majority: number;
  /** The latest request to acquire, until it is granted. */
  #pending: Op<'acquire'> | undefined;
  /** The engine may time a round out and start another, whose locks the first must then leave alone. */
  #round = 0;
  #grantNotices = 0;

  constructor(context: Context, locks: readonly NodeLock[]) {
    this.#context = context;
    this.#locks = locks;
    this.#majority = majorityOf(locks.length);
  }

  /** The id of its entry on each server. */
  get ids(): (string | undefined)[] {
    return this.#locks.map(({ id }) => id);
  }

  /** Counts one server's notice of a grant. Returns `true` when that makes a majority. */
  countGrantNotice(): boolean {
    return ++this.#grantNotices === this.#majority;
  }

  async acquire(request: Op<'acquire'>): Promise<Answer> {
    const round = ++this.#round;
    this.#pending = request;
    for (let splits = 1; ; splits++) {
      const won = new Set<NodeLock>();
      const answer = await this.#acquireAll(request, won).catch((error: unknown) => {
        if (round === this.#round) this.#releaseAll().catch(ignore);
        throw error;
      });
      if (round !== this.#round) return answer;
      if (answer.is === 'held') {
        this.#pending = undefined;
        return answer;
      }
      // A waiter stays in the queues but gives up its grants: rivals with a minority each would wait for ever.
      if (request.wait) {
        for (const lock of won) lock.release().catch(ignore);
        return { ...(answer as BlockedAnswer), is: 'waiting' };
      }
      await this.#releaseAll().catch(ignore);
      if (won.size === 0 || splits > QUICK_RETRIES) return answer;
      // The servers may have been split between rivals, with nobody holding the lock. A try must not report that as busy.
      await this.#context.clock.sleep(backOffMs(splits));
      if (round !== this.#round) return answer;
    }
  }

  /** A waiter's check repeats its request to acquire, since a server may have missed the last refresh. */
  confirm(request: Op<'renew' | 'check'>): Promise<Answer> {
    if (this.#pending) return this.acquire(this.#pending);
    const requests = this.#locks.map((lock) => lock.confirm(request));
    return awaitMajority(this.#context.clock, requests, (answers, isFinal) =>
      this.#holdStatus(answers, isFinal),
    );
  }

  release(): Promise<Answer> {
    this.#round++;
    return this.#releaseAll();
  }

  /** Adds the locks that are granted to `won`. With `isRepeat`, the first majority of answers decides. */
  async #acquireAll(request: Op<'acquire'>, won: Set<NodeLock>, isRepeat = false): Promise<Answer> {
    const round = this.#round;
    this.#grantNotices = 0;
    const requests = this.#locks.map(async (lock) => {
      const answer = await lock.acquire(request);
      if (answer.is === 'held') won.add(lock);
      return answer;
    });
    let isStale = false;
    const outcome = await awaitMajority(this.#context.clock, requests, (answers, isFinal) => {
      const [held, others] = [only(answers, 'held'), answers.filter(({ is }) => is !== 'held')];
      if (held.length >= this.#majority) return held[0];
      isStale = isFinal && held.length > 0 && answers.length < requests.length;
      return isFinal || isRepeat || others.length >= this.#majority ? others[0] : undefined;
    });
    // While we waited for a silent server, a rival may have released its grants to us. If both acted on their old
    // answers, each would release a majority to the other, for ever.
    const mustRepeat = isStale && request.wait && !isRepeat && round === this.#round;
    return mustRepeat ? this.#acquireAll(request, won, true) : outcome;
  }

  #releaseAll(): Promise<Answer> {
    const requests = this.#locks.map((lock) => lock.release());
    this.#context.background(Promise.allSettled(requests));
    return awaitMajority(this.#context.clock, requests, (answers, isFinal) => {
      const released = only(answers, 'released');
      return (
        this.#ifGone(answers) ?? (isFinal || released.length >= this.#majority ? released[0] : undefined)
      );
    });
  }

  /** Servers disagree about a holder while it is converting. Then the weakest answer counts. */
  #holdStatus(answers: readonly Answer[], isFinal: boolean): Answer | undefined {
    const [held, converting] = [only(answers, 'held'), only(answers, 'converting')];
    const isAgreed = ({ mode }: (typeof held)[number]): boolean =>
      held.filter((other) => other.mode === mode).length >= this.#majority;
    const agreed = held.find(isAgreed) ?? converting[this.#majority - 1] ?? this.#ifGone(answers);
    if (agreed || !isFinal || answers.length - only(answers, 'gone').length < this.#majority) return agreed;
    if (held.length + converting.length < this.#majority) return { is: 'deadlock' };
    return converting[0] ?? held.sort((a, b) => MODES.indexOf(a.mode) - MODES.indexOf(b.mode))[0];
  }

  /** Returns `gone` only if no majority can have the entry. A silent server may still have it. */
  #ifGone(answers: readonly Answer[]): Answer | undefined {
    return only(answers, 'gone')[this.#locks.length - this.#majority];
  }
}

function only<Is extends Answer['is']>(answers: readonly Answer[], is: Is): (Answer & { is: Is })[] {
  return answers.filter((answer): answer is Answer & { is: Is } => answer.is === is);
}
