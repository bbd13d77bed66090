import { transientError } from '../../../core/errors.ts';
import type { Resource } from '../../../core/names.ts';
import { withTimeout } from '../../../core/retry.ts';
import type { Clock } from '../../../util/clock.ts';
import { serial } from '../../../util/serial.ts';
import { type Answer, GONE, type Op, type Request } from '../messages.ts';
import type { ProtocolBase } from '../protocol.ts';

/** One of a quorum's independent servers. */
export interface QuorumNode extends Pick<ProtocolBase, 'ready' | 'listen' | 'close'> {
  apply(resource: Resource, request: Request): Promise<Answer>;
}

/**
 * One acquisition's entry on one server. An id that has been released is never used again, so a release that arrives
 * late cannot remove a later entry. Acquires and releases run one at a time, so there is at most one entry.
 */
export class NodeLock {
  readonly #clock: Clock;
  readonly #node: QuorumNode;
  readonly #resource: Resource;
  readonly #serial = serial();
  /** The entry that the server has, or may have. */
  #id: string | undefined;
  /** A release has been sent for `#id`, and not confirmed. */
  #isReleasing = false;
  #operations = 0;

  /** With `id`, it stands for an entry that another thread made. */
  constructor(clock: Clock, node: QuorumNode, resource: Resource, id?: string) {
    this.#id = id;
    this.#clock = clock;
    this.#node = node;
    this.#resource = resource;
  }

  get id(): string | undefined {
    return this.#isReleasing ? undefined : this.#id;
  }

  acquire(request: Op<'acquire'>): Promise<Answer> {
    return this.#enqueue(async (number) => {
      if (this.#isReleasing) await this.#removeEntry();
      this.#id ??= `${request.id}.${number}`;
      const answer = await this.#send({ ...request, id: this.#id });
      if (answer.is === 'busy') this.#id = undefined;
      return answer;
    });
  }

  release(): Promise<Answer> {
    return this.#enqueue(() => this.#removeEntry());
  }

  /** Renews or checks a hold. An entry that is only waiting, or is being released, counts as gone. */
  async confirm(request: Op<'renew' | 'check'>): Promise<Answer> {
    await this.#serial(async () => {});
    if (this.#id === undefined || this.#isReleasing) return GONE;
    const answer = await this.#send({ ...request, id: this.#id });
    return answer.is === 'waiting' ? GONE : answer;
  }

  async #removeEntry(): Promise<Answer> {
    if (this.#id === undefined) return GONE;
    this.#isReleasing = true;
    const answer = await this.#send({ op: 'release', id: this.#id });
    this.#id = undefined;
    this.#isReleasing = false;
    return answer;
  }

  /** Of the operations that queue behind a slow one, only the last is run. */
  #enqueue(operation: (number: number) => Promise<Answer>): Promise<Answer> {
    const number = ++this.#operations;
    return this.#serial(() =>
      number === this.#operations
        ? operation(number)
        : Promise.reject(transientError('the server is too slow')),
    );
  }

  #send(request: Request): Promise<Answer> {
    return withTimeout(this.#clock, this.#node.apply(this.#resource, request));
  }
}

/** Returns the id of the acquisition that made the entry `entryId` on one server. */
export function acquisitionIdOf(entryId: string): string {
  return entryId.slice(0, entryId.lastIndexOf('.'));
}
