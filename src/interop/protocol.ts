import { randomUUID } from 'node:crypto';
import { unsupported } from '../core/capabilities.ts';
import type { Capability } from '../core/contracts.ts';
import { invalid, LockError } from '../core/errors.ts';
import { type Resource, showName } from '../core/names.ts';
import { withTimeout } from '../core/retry.ts';
import type { LeaseProtocol } from '../engines/lease/index.ts';
import type { Answer, Request } from '../engines/lease/messages.ts';
import type { Clock } from '../util/clock.ts';
import { ignore } from '../util/errors.ts';
import type { Records, Ticket } from './format.ts';

type Acquire = Extract<Request, { op: 'acquire' }>;

/** No format has a queue, so waiters poll. */
const BUSY: Answer = { is: 'busy', holder: undefined, retryInMs: Infinity };
const GONE: Answer = { is: 'gone' };

/** Lets the lease engine wait for, renew and withdraw another library's records. */
export function foreignProtocol(backend: string, records: Records, clock: Clock): LeaseProtocol<Acquisition> {
  const lacks = (capability: Capability) => (): never => {
    throw unsupported(backend, capability);
  };
  return {
    capabilities: new Set(['native', 'semaphore']),
    hasQueue: false,
    pollMs: records.pollMs,
    ready: () => records.ready().then(ignore),
    async apply(resource, request, memo) {
      if (request.op === 'acquire') memo.state ??= new Acquisition(records, clock, resource, request);
      const acquisition = memo.state;
      // Nobody is queued, so there is nothing to check on.
      if (!acquisition || request.op === 'check') return GONE;
      if (request.op === 'acquire') return acquisition.take();
      if (request.op === 'renew') return acquisition.renew(request.leaseMs);
      if (request.op === 'release') return acquisition.drop();
      throw unsupported(backend, request.op === 'evict' ? 'force-release' : 'detach');
    },
    nextToken: lacks('fence'),
    inspect: lacks('inspect'),
    list: lacks('inspect'),
    async close() {
      await records.close();
    },
  };
}

/** It has one ticket at a time, so there is one record at most to give back. */
class Acquisition {
  readonly #records: Records;
  readonly #clock: Clock;
  readonly #claim: Acquire;
  #ticket: Ticket;
  #round: Promise<unknown> = Promise.resolve();

  constructor(records: Records, clock: Clock, { name }: Resource, claim: Acquire) {
    const key = typeof name === 'string' ? name : name.native;
    if (typeof key !== 'string') throw invalid(`a key of this library is a string, not ${showName(name)}`);
    if (claim.permits > 1) throw new LockError('UNSUPPORTED', 'this library takes one permit at a time');
    this.#records = records;
    this.#clock = clock;
    this.#claim = claim;
    this.#ticket = { key, id: randomUUID(), owner: claim.owner, leaseMs: claim.leaseMs, slot: 0 };
  }

  /** Rounds take turns, since one that the engine has given up on may still be going through the slots. */
  take(): Promise<Answer> {
    const answer = this.#round.then(() => this.#trySlots());
    this.#round = answer.catch(ignore);
    return answer;
  }

  async renew(leaseMs = this.#ticket.leaseMs): Promise<Answer> {
    if (leaseMs !== this.#ticket.leaseMs) this.#ticket = { ...this.#ticket, leaseMs, isResized: true };
    return (await this.#records.renew(this.#ticket)) ? this.#held() : GONE;
  }

  async drop(): Promise<Answer> {
    return (await this.#records.drop(this.#ticket)) ? { is: 'released' } : GONE;
  }

  /** A failure keeps the ticket, which may have won. A refusal retires it, so a late undo cannot hit the next. */
  async #trySlots(): Promise<Answer> {
    const { limit = 1 } = this.#claim;
    for (let tried = 0; tried < limit; tried++) {
      if (await withTimeout(this.#clock, this.#records.take(this.#ticket))) return this.#held();
      this.#ticket = { ...this.#ticket, id: randomUUID(), slot: (this.#ticket.slot + 1) % limit };
    }
    return BUSY;
  }

  #held(): Answer {
    return { is: 'held', mode: this.#claim.mode, leaseMs: this.#ticket.leaseMs };
  }
}
