import type { Context } from '../../core/contracts.ts';
import { formatMs } from '../../core/duration.ts';
import { transientError } from '../../core/errors.ts';
import { Lease, type LeaseContext } from '../../core/liveness.ts';
import { coalesce } from '../../util/coalesce.ts';
import { ignore } from '../../util/errors.ts';
import { type QueueSnapshot, queueReader, type ReadRequest } from './reader.ts';
import type { QueueServer, Session } from './server.ts';

/** One session and its renewal, shared by the entries of one lease length. It ends when found unused. */
export class SharedSession {
  readonly context: Context;
  readonly session: Session;
  readonly lease: Lease;
  readonly readQueue: (request: ReadRequest) => Promise<QueueSnapshot>;
  readonly #leaseContext: LeaseContext;
  readonly #onEnd: () => void;
  #entries = 0;
  #retired = false;
  #ending: Promise<void> | undefined;

  constructor(context: Context, session: Session, askedAt: number, onEnd: () => void) {
    const lengthMs = session.lengthMs - session.slackMs;
    const marginMs = Math.min(context.marginFor(session.lengthMs), lengthMs / 2);
    this.context = context;
    this.session = session;
    this.readQueue = queueReader(session, context.scheduler);
    this.#onEnd = onEnd;
    this.#leaseContext = { clock: context.clock, marginFor: () => marginMs };
    this.lease = new Lease(
      this.#leaseContext,
      lengthMs,
      askedAt,
      async () => this.#entries > 0 && session.keepAlive(),
    );
    if (context.renewer) this.lease.share(context.renewer, session.id);
    this.lease.watch({ lost: () => this.retire() });
  }

  /** Renews the lease now. The callers of one tick share a keep-alive. */
  readonly renew = coalesce<void, void>(async (calls) => {
    await this.lease.renew();
    for (const call of calls) call.resolve();
  });

  get isOpen(): boolean {
    return !this.lease.check() && !this.#retired;
  }

  /** Whether an entry could still be on the server, with nothing but its removal to end it. */
  get keepsEntries(): boolean {
    return !this.#ending && (this.session.isBorrowed || !this.lease.check());
  }

  /** Whether the lease has enough left to hand to a caller. */
  get isFresh(): boolean {
    const { lengthMs, remainingMs } = this.lease;
    return Lease.isFresh(this.#leaseContext, lengthMs, this.context.clock.now() + remainingMs - lengthMs);
  }

  enter(): void {
    this.#entries++;
  }

  exit(): void {
    this.#entries--;
    if (this.#retired) this.retire();
  }

  /** Takes no more entries, and ends after the last. Not sooner: lost holds are still owed their margin. */
  retire(): void {
    this.#retired = true;
    if (this.#entries === 0) this.context.background(this.end());
  }

  end(): Promise<void> {
    this.#ending ??= this.session.end().catch(ignore).then(this.#onEnd);
    this.lease.lose('its session was ended');
    return this.#ending;
  }
}

/** The sessions of one engine. */
export class Sessions {
  readonly #context: Context;
  readonly #server: QueueServer;
  /** The latest for each length that was asked for. */
  readonly #latest = new Map<number, SharedSession>();
  readonly #opening = new Map<number, Promise<SharedSession>>();
  readonly #all = new Set<SharedSession>();
  #closed = false;

  constructor(context: Context, server: QueueServer) {
    this.#context = context;
    this.#server = server;
  }

  async for(lengthMs: number): Promise<SharedSession> {
    const latest = this.#latest.get(lengthMs);
    if (latest?.isOpen) return latest;
    const opening =
      this.#opening.get(lengthMs) ?? this.#open(lengthMs).finally(() => this.#opening.delete(lengthMs));
    this.#opening.set(lengthMs, opening);
    return opening;
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all([...this.#all].map((shared) => shared.end()));
  }

  async #open(lengthMs: number): Promise<SharedSession> {
    const context = this.#context;
    const askedAt = context.clock.now();
    let shared: SharedSession | undefined;
    const session = await this.#server.openSession(lengthMs, (reason) => shared?.lease.lose(reason));
    try {
      if (this.#closed) throw transientError('the locks were closed while a session was being opened');
      shared = this.#adopt(session, lengthMs, askedAt);
    } catch (error) {
      context.background(session.end());
      throw error;
    }
    if (!shared.isOpen)
      throw transientError(`the back end took longer to answer than the ${formatMs(lengthMs)} lease`);
    return shared;
  }

  #adopt(session: Session, lengthMs: number, askedAt: number): SharedSession {
    const shared = new SharedSession(this.#context, session, askedAt, () => {
      this.#all.delete(shared);
      if (this.#latest.get(lengthMs) === shared) this.#latest.delete(lengthMs);
    });
    this.#all.add(shared);
    this.#latest.set(lengthMs, shared);
    return shared;
  }
}
