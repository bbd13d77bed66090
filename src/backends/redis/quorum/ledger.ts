import { unsupported } from '../../../core/capabilities.ts';
import type { Capability, Context } from '../../../core/contracts.ts';
import type { Resource } from '../../../core/names.ts';
import type { Inbox, LeaseProtocol, Memo } from '../../../engines/lease/index.ts';
import { type Answer, formatNotices, parseNotices, type Request } from '../../../engines/lease/messages.ts';
import { ignore } from '../../../util/errors.ts';
import type { RedisProtocol } from '../protocol.ts';
import { Ballot } from './ballot.ts';
import { poll } from './poll.ts';
import { Vote, voterOf } from './vote.ts';

/** Redlock: a lock is held while a majority of independent servers hold it. */
export class QuorumProtocol implements LeaseProtocol {
  /** A majority of semaphores admits too many, and independent counters give no token. */
  readonly capabilities = new Set<Capability>(['shared', 'update', 'intent', 'convert']);
  readonly #context: Context;
  readonly #inbox: Inbox;
  readonly #servers: readonly RedisProtocol[];
  /** By id, those that have a place in the queues. */
  readonly #waiting = new Map<string, Ballot>();

  constructor(context: Context, inbox: Inbox, openServers: (inbox: Inbox) => RedisProtocol[]) {
    this.#context = context;
    this.#inbox = inbox;
    this.#servers = openServers({
      address: inbox.address,
      receive: (text) => this.#hear(text),
      nudge: ignore,
    });
  }

  async ready(): Promise<void> {
    const asked = this.#servers.map((server) => server.ready());
    await poll(this.#context.clock, asked, () => true);
  }

  async apply(resource: Resource, request: Request, memo: Memo): Promise<Answer> {
    if (request.op === 'evict') throw unsupported('redis', 'force-release');
    if (request.op === 'resume') throw unsupported('redis', 'detach');
    memo.last ??= new Ballot(
      this.#context,
      this.#servers.map((server) => new Vote(this.#context.clock, server, resource)),
    );
    const ballot = memo.last as Ballot;
    if (request.op === 'acquire' && request.wait) this.#waiting.set(request.id, ballot);
    if (request.op === 'release') {
      this.#waiting.delete(request.id);
      return ballot.release();
    }
    const answer = await (request.op === 'acquire' ? ballot.acquire(request) : ballot.ask(request));
    if (answer.is !== 'waiting') this.#waiting.delete(request.id);
    return answer;
  }

  /** Notices speed a hand-off, but none announces a split vote, so waiters poll as well. */
  listen(): boolean {
    for (const server of this.#servers) server.listen();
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

  /** With no beat to match, the waiter has to ask the servers. */
  #hear(message: string): void {
    for (const notice of parseNotices(message)) {
      const id = voterOf(notice.id);
      if (!this.#waiting.get(id)?.hearGrant()) continue;
      this.#inbox.receive(formatNotices([{ is: 'granted', id, beat: 0 }]));
    }
  }
}
