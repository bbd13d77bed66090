import type { Clock } from '../../../core/clock.ts';
import { ignore, outage } from '../../../core/errors.ts';
import type { Resource } from '../../../core/names.ts';
import { answered } from '../../../core/retry.ts';
import type { Answer, Request } from '../../../engines/lease/protocol.ts';
import type { RedisLedger } from '../ledger.ts';

type Op<Name extends Request['op']> = Extract<Request, { op: Name }>;

const GONE: Answer = { is: 'gone' };

/**
 * One acquisition's entry on one server. Each try has an id of its own, so that an undo which arrives late cannot
 * remove the entry of a later try. Tries and undos take turns, so that there is one entry at most.
 */
export class Vote {
  readonly #clock: Clock;
  readonly #server: RedisLedger;
  readonly #resource: Resource;
  /** The entry that the server has, or may have. */
  #id: string | undefined;
  #turn: Promise<unknown> = Promise.resolve();
  #turns = 0;

  constructor(clock: Clock, server: RedisLedger, resource: Resource) {
    this.#clock = clock;
    this.#server = server;
    this.#resource = resource;
  }

  cast(request: Op<'acquire'>): Promise<Answer> {
    return this.#inTurn(async (turn) => {
      await this.#clear();
      this.#id = `${request.id}.${turn}`;
      // Queues on independent servers could each put another waiter first, for ever.
      const answer = await this.#send({ ...request, id: this.#id, wait: false });
      if (answer.is !== 'held') this.#id = undefined;
      return answer;
    });
  }

  withdraw(): Promise<Answer> {
    return this.#inTurn(() => this.#clear());
  }

  async ask(request: Op<'renew' | 'check'>): Promise<Answer> {
    await this.#turn;
    return this.#id === undefined ? GONE : this.#send({ ...request, id: this.#id });
  }

  async #clear(): Promise<Answer> {
    if (this.#id === undefined) return GONE;
    const answer = await this.#send({ op: 'release', id: this.#id });
    this.#id = undefined;
    return answer;
  }

  /** Of the turns that queue behind a slow one, only the last is taken. */
  #inTurn(work: (turn: number) => Promise<Answer>): Promise<Answer> {
    const turn = ++this.#turns;
    const answer = this.#turn.then(() =>
      turn === this.#turns ? work(turn) : Promise.reject(outage('the server is too slow')),
    );
    this.#turn = answer.catch(ignore);
    return answer;
  }

  #send(request: Request): Promise<Answer> {
    return answered(this.#clock, this.#server.apply(this.#resource, request));
  }
}
