import { unsupported } from '../../../core/capabilities.ts';
import type { Capability, Context } from '../../../core/contracts.ts';
import { ignore } from '../../../core/errors.ts';
import { MODES } from '../../../core/modes.ts';
import type { Resource } from '../../../core/names.ts';
import { backOffMs, QUICK_RETRIES } from '../../../core/retry.ts';
import type { Ledger, Memo } from '../../../engines/lease/index.ts';
import type { Answer, Request } from '../../../engines/lease/protocol.ts';
import type { RedisLedger } from '../ledger.ts';
import { type Count, majorityOf, poll } from './poll.ts';
import { Vote } from './vote.ts';

/** Redlock: a lock is held while a majority of independent servers hold it. */
export class QuorumLedger implements Ledger {
  /** A majority of semaphores admits too many, and independent counters give no token. */
  readonly capabilities = new Set<Capability>(['shared', 'update', 'intent', 'convert']);
  readonly #context: Context;
  readonly #servers: readonly RedisLedger[];
  readonly #majority: number;

  constructor(context: Context, servers: readonly RedisLedger[]) {
    this.#context = context;
    this.#servers = servers;
    this.#majority = majorityOf(servers.length);
  }

  async ready(): Promise<void> {
    const asked = this.#servers.map((server) => server.ready());
    await poll(this.#context.clock, asked, () => true);
  }

  apply(resource: Resource, request: Request, memo: Memo): Promise<Answer> {
    const { clock } = this.#context;
    memo.last ??= this.#servers.map((server) => new Vote(clock, server, resource));
    const votes = memo.last as Vote[];
    switch (request.op) {
      case 'acquire':
        return this.#acquire(votes, request);
      case 'renew':
      case 'check':
        return poll(
          clock,
          votes.map((vote) => vote.ask(request)),
          this.#countStanding,
        );
      case 'release':
        return this.#release(votes);
      default:
        throw unsupported('redis', request.op === 'evict' ? 'force-release' : 'detach');
    }
  }

  nextToken(): never {
    throw unsupported('redis', 'fence');
  }

  inspect(): never {
    throw unsupported('redis', 'inspect');
  }

  list(): never {
    throw unsupported('redis', 'inspect');
  }

  async close(): Promise<void> {
    await Promise.all(this.#servers.map((server) => server.close()));
  }

  async #acquire(votes: readonly Vote[], request: Extract<Request, { op: 'acquire' }>): Promise<Answer> {
    const { clock } = this.#context;
    for (let splits = 1; ; splits++) {
      let won = 0;
      const count: Count<Answer, Answer> = (answers, isFinal) => {
        const [held, others] = [only(answers, 'held'), answers.filter(({ is }) => is !== 'held')];
        won = held.length;
        if (won >= this.#majority) return held[0];
        return isFinal || others.length >= this.#majority ? others[0] : undefined;
      };
      const answer = await poll(
        clock,
        votes.map((vote) => vote.cast(request)),
        count,
      ).catch((error: unknown) => {
        void this.#release(votes).catch(ignore);
        throw error;
      });
      if (answer.is === 'held') return answer;
      await this.#release(votes).catch(ignore);
      // Rivals may have split the servers, so that nobody holds the lock. One who waits comes back anyway.
      if (request.wait || won === 0 || splits > QUICK_RETRIES) return answer;
      await clock.sleep(backOffMs(splits));
    }
  }

  #release(votes: readonly Vote[]): Promise<Answer> {
    const asked = votes.map((vote) => vote.withdraw());
    this.#context.background(Promise.allSettled(asked));
    // The hold had ended only if a majority says so: a server that is silent may still have it.
    return poll(this.#context.clock, asked, (answers, isFinal) => {
      const [released, gone] = [only(answers, 'released'), only(answers, 'gone')];
      if (gone.length > votes.length - this.#majority) return gone[0];
      return isFinal || released.length >= this.#majority ? released[0] : undefined;
    });
  }

  /** Counts the answers to a renewal or a check, on which servers disagree while a conversion is under way. */
  readonly #countStanding: Count<Answer, Answer> = (answers, isFinal) => {
    const [held, converting, gone] = [
      only(answers, 'held'),
      only(answers, 'converting'),
      only(answers, 'gone'),
    ];
    if (gone.length > this.#servers.length - this.#majority) return gone[0];
    const agreed = held.find(
      ({ mode }) => held.filter((other) => other.mode === mode).length >= this.#majority,
    );
    if (agreed) return agreed;
    if (converting.length >= this.#majority) return converting[0];
    if (!isFinal || answers.length - gone.length < this.#majority) return undefined;
    if (held.length + converting.length < this.#majority) return { is: 'deadlock' };
    return converting[0] ?? held.sort((a, b) => MODES.indexOf(a.mode) - MODES.indexOf(b.mode))[0];
  };
}

function only<Is extends Answer['is']>(answers: readonly Answer[], is: Is): (Answer & { is: Is })[] {
  return answers.filter((answer): answer is Answer & { is: Is } => answer.is === is);
}
