import { randomUUID } from 'node:crypto';
import { unsupported } from '../core/capabilities.ts';
import type { Capability } from '../core/contracts.ts';
import { invalid, LockError } from '../core/errors.ts';
import { type Resource, showName } from '../core/names.ts';
import { withTimeout } from '../core/retry.ts';
import type { LeaseProtocol } from '../engines/lease/index.ts';
import { type Answer, GONE, type Op } from '../engines/lease/messages.ts';
import type { Clock } from '../util/clock.ts';
import { ignore } from '../util/errors.ts';
import { serial } from '../util/serial.ts';
import type { ForeignLease, Records } from './format.ts';

const BUSY: Answer = { is: 'busy', holder: undefined, retryInMs: Infinity };

/** Lets the lease engine wait for, renew and release another library's records. None has a queue, so waiters poll. */
export function foreignProtocol(backend: string, records: Records, clock: Clock): LeaseProtocol<ForeignLock> {
  const refuse = (capability: Capability): never => {
    throw unsupported(backend, capability);
  };
  return {
    capabilities: new Set(['native', 'semaphore']),
    hasQueue: false,
    pollMs: records.pollMs,
    ready: () => records.ready().then(ignore),
    async apply(resource, request, acquisition) {
      switch (request.op) {
        case 'acquire':
          acquisition.state ??= new ForeignLock(records, clock, resource, request);
          return acquisition.state.take();
        case 'renew':
          return acquisition.state?.renew(request.leaseMs) ?? GONE;
        case 'release':
          return acquisition.state?.drop() ?? GONE;
        default:
          return refuse(request.op === 'evict' ? 'force-release' : 'detach');
      }
    },
    nextToken: () => refuse('fence'),
    inspect: () => refuse('inspect'),
    list: () => refuse('inspect'),
    async close() {
      await records.close();
    },
  };
}

/** One acquisition. It has one lease at a time, so there is at most one record to remove. */
class ForeignLock {
  readonly #records: Records;
  readonly #clock: Clock;
  readonly #request: Op<'acquire'>;
  readonly #serial = serial();
  #lease: ForeignLease;

  constructor(records: Records, clock: Clock, { name }: Resource, request: Op<'acquire'>) {
    const key = typeof name === 'string' ? name : name.native;
    if (typeof key !== 'string') throw invalid(`a key of this library is a string, not ${showName(name)}`);
    if (request.permits > 1) throw new LockError('UNSUPPORTED', 'this library takes one permit at a time');
    this.#records = records;
    this.#clock = clock;
    this.#request = request;
    this.#lease = { key, id: randomUUID(), owner: request.owner, leaseMs: request.leaseMs, slot: 0 };
  }

  /** Attempts run one at a time, since one that has timed out may still be going through the slots. */
  take(): Promise<Answer> {
    return this.#serial(() => this.#trySlots());
  }

  async renew(leaseMs = this.#lease.leaseMs): Promise<Answer> {
    if (leaseMs !== this.#lease.leaseMs) this.#lease = { ...this.#lease, leaseMs, isResized: true };
    return (await this.#records.renew(this.#lease)) ? this.#held() : GONE;
  }

  async drop(): Promise<Answer> {
    return (await this.#records.drop(this.#lease)) ? { is: 'released' } : GONE;
  }

  /**
   * After an error the id is kept, because the request may have won. After "busy" it is replaced, so that a late undo
   * of that request cannot remove the next one's record.
   */
  async #trySlots(): Promise<Answer> {
    const { limit = 1 } = this.#request;
    for (let tried = 0; tried < limit; tried++) {
      if (await withTimeout(this.#clock, this.#records.take(this.#lease))) return this.#held();
      this.#lease = { ...this.#lease, id: randomUUID(), slot: (this.#lease.slot + 1) % limit };
    }
    return BUSY;
  }

  #held(): Answer {
    return { is: 'held', mode: this.#request.mode, leaseMs: this.#lease.leaseMs };
  }
}
