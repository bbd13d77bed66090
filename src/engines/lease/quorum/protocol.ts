import { unsupported } from '../../../core/capabilities.ts';
import type { Capability, Context } from '../../../core/contracts.ts';
import type { Resource } from '../../../core/names.ts';
import { ignore } from '../../../util/errors.ts';
import { type Answer, formatNotices, parseNotices, type Request } from '../messages.ts';
import type { AcquisitionState, Inbox, LeaseProtocol } from '../protocol.ts';
import { QuorumAttempt } from './attempt.ts';
import { majorityReady } from './majority.ts';
import { acquisitionIdOf, NodeLock, type QuorumNode } from './node-lock.ts';

/**
 * Redlock: a lock is held while a majority of independent servers hold it.
 * https://redis.io/docs/latest/develop/clients/patterns/distributed-locks/
 */
export class QuorumProtocol implements LeaseProtocol<QuorumAttempt> {
  /** A majority of semaphores admits too many, and independent counters give no token. */
  readonly capabilities = new Set<Capability>(['shared', 'update', 'intent', 'convert']);
  readonly #context: Context;
  readonly #inbox: Inbox;
  readonly #servers: readonly QuorumNode[];
  /** The acquisitions that are waiting, by id. */
  readonly #waiting = new Map<string, QuorumAttempt>();

  constructor(context: Context, inbox: Inbox, openServers: (inbox: Inbox) => QuorumNode[]) {
    this.#context = context;
    this.#inbox = inbox;
    this.#servers = openServers({
      address: inbox.address,
      receive: (text) => this.#onNotices(text),
      nudge: ignore,
    });
  }

  ready(): Promise<void> {
    return majorityReady(this.#context.clock, this.#servers);
  }

  async apply(
    resource: Resource,
    request: Request,
    acquisition: AcquisitionState<QuorumAttempt>,
  ): Promise<Answer> {
    if (request.op === 'evict') throw unsupported('redis', 'force-release');
    if (request.op === 'note') throw unsupported('redis', 'inspect');
    if (request.op === 'resume') throw unsupported('redis', 'detach');
    acquisition.state ??= this.importState(resource, []);
    const attempt = acquisition.state;
    if (request.op === 'acquire' && request.wait) this.#waiting.set(request.id, attempt);
    if (request.op === 'release') {
      this.#waiting.delete(request.id);
      return attempt.release();
    }
    const answer = await (request.op === 'acquire' ? attempt.acquire(request) : attempt.confirm(request));
    if (answer.is !== 'waiting') this.#waiting.delete(request.id);
    return answer;
  }

  exportState(attempt: QuorumAttempt): (string | undefined)[] {
    return attempt.ids;
  }

  importState(resource: Resource, ids: readonly (string | undefined)[]): QuorumAttempt {
    const { clock } = this.#context;
    const locks = this.#servers.map((server, index) => new NodeLock(clock, server, resource, ids[index]));
    return new QuorumAttempt(this.#context, locks);
  }

  /** Notices speed a hand-off, but none announces a split vote, so waiters poll as well. */
  listen(): boolean {
    for (const server of this.#servers) server.listen?.();
    return false;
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

  /** The notice that is passed on has sequence number 0, which matches no request, so the waiter asks the servers. */
  #onNotices(message: string): void {
    for (const notice of parseNotices(message)) {
      const id = acquisitionIdOf(notice.id);
      if (!this.#waiting.get(id)?.countGrantNotice()) continue;
      this.#inbox.receive(formatNotices([{ is: 'granted', id, beat: 0 }]));
    }
  }
}
