import { transientError } from '../../../core/errors.ts';
import type { Resource } from '../../../core/names.ts';
import { withTimeout } from '../../../core/retry.ts';
import type { Answer, Request } from '../../../engines/lease/messages.ts';
import type { Clock } from '../../../util/clock.ts';
import { ignore } from '../../../util/errors.ts';
import type { RedisProtocol } from '../protocol.ts';

export type Op<Name extends Request['op']> = Extract<Request, { op: Name }>;

const GONE: Answer = { is: 'gone' };

/**
 * One acquisition's entry on one server. An id that has been withdrawn is never used again, so an undo that arrives
 * late cannot remove a later entry. Tries and undos take turns, so there is one entry at most.
 */
export class Vote {
  readonly #clock: Clock;
  readonly #server: RedisProtocol;
  readonly #resource: Resource;
  /** The entry that the server has, or may have. */
  #id: string | undefined;
  #isWithdrawn = false;
  #turn: Promise<unknown> = Promise.resolve();
  #turns = 0;

  constructor(clock: Clock, server: RedisProtocol, resource: Resource) {
    this.#clock = clock;
    this.#server = server;
    this.#resource = resource;
  }

  cast(claim: Op<'acquire'>): Promise<Answer> {
    return this.#inTurn(async (turn) => {
      if (this.#isWithdrawn) await this.#clear();
      this.#id ??= `${claim.id}.${turn}`;
      const answer = await this.#send({ ...claim, id: this.#id });
      if (answer.is === 'busy') this.#id = undefined;
      return answer;
    });
  }

  withdraw(): Promise<Answer> {
    return this.#inTurn(() => this.#clear());
  }

  /** For a holder, to whom neither a place in the queue nor an entry that may yet be undone is a vote. */
  async ask(request: Op<'renew' | 'check'>): Promise<Answer> {
    await this.#turn;
    if (this.#id === undefined || this.#isWithdrawn) return GONE;
    const answer = await this.#send({ ...request, id: this.#id });
    return answer.is === 'waiting' ? GONE : answer;
  }

  async #clear(): Promise<Answer> {
    if (this.#id === undefined) return GONE;
    this.#isWithdrawn = true;
    const answer = await this.#send({ op: 'release', id: this.#id });
    this.#id = undefined;
    this.#isWithdrawn = false;
    return answer;
  }

  /** Of the turns that queue behind a slow one, only the last is taken. */
  #inTurn(work: (turn: number) => Promise<Answer>): Promise<Answer> {
    const turn = ++this.#turns;
    const answer = this.#turn.then(() =>
      turn === this.#turns ? work(turn) : Promise.reject(transientError('the server is too slow')),
    );
    this.#turn = answer.catch(ignore);
    return answer;
  }

  #send(request: Request): Promise<Answer> {
    return withTimeout(this.#clock, this.#server.apply(this.#resource, request));
  }
}

/** The acquisition whose entry has this id. */
export function voterOf(id: string): string {
  return id.slice(0, id.lastIndexOf('.'));
}
