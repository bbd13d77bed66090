import { isTransient } from '../../core/errors.ts';
import { REQUEST_TIMEOUT_MS } from '../../core/retry.ts';
import type { Inbox } from '../../engines/lease/index.ts';
import type { Clock } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import type { Remote } from '../shared/remote.ts';
import type { ChangeStream, Handles } from './client.ts';

/** A stream costs the server a connection and a tail of its log, so it ends once nobody has waited this long. */
const IDLE_MS = 30_000;
const REOPEN_MS = 1000;
/** After a refusal, such as that of a standalone server, which has no change streams. */
const REFUSED_REOPEN_MS = 300_000;

/** Feeds an inbox from a change stream, which the server filters down to the notices for that inbox. */
export class Listener {
  readonly #remote: Remote<Handles>;
  readonly #clock: Clock;
  readonly #inbox: Inbox;
  #state: 'idle' | 'opening' | 'live' | 'closed' = 'idle';
  #stream: ChangeStream | undefined;
  #wantedUntil = 0;
  #reopenAt = -Infinity;

  constructor(remote: Remote<Handles>, clock: Clock, inbox: Inbox) {
    this.#remote = remote;
    this.#clock = clock;
    this.#inbox = inbox;
  }

  listen(): boolean {
    const now = this.#clock.now();
    this.#wantedUntil = now + IDLE_MS;
    if (this.#state === 'idle' && now >= this.#reopenAt) void this.#run();
    return this.#state === 'live';
  }

  close(): void {
    this.#state = 'closed';
    this.#stream?.close().catch(ignore);
  }

  async #run(): Promise<void> {
    this.#state = 'opening';
    try {
      const stream = await this.#remote.use(async (handles) => this.#open(handles));
      while (this.#clock.now() < this.#wantedUntil) {
        const change = await this.#remote.use(() => stream.tryNext());
        if (change) this.#inbox.receive(String(change.message));
      }
    } catch (error) {
      this.#reopenAt = this.#clock.now() + (isTransient(error) ? REOPEN_MS : REFUSED_REOPEN_MS);
    }
    this.#stream?.close().catch(ignore);
    this.#stream = undefined;
    this.#become('idle');
  }

  #open({ collection }: Handles): ChangeStream {
    // The server logs a write as a replacement or as a difference, whichever is smaller.
    const message = { $ifNull: ['$fullDocument.message', '$updateDescription.updatedFields.message'] };
    const pipeline = [{ $project: { message } }, { $match: { message: { $regex: this.#inbox.address } } }];
    const stream = collection.watch(pipeline, { maxAwaitTimeMS: REQUEST_TIMEOUT_MS / 2 });
    // The first token comes once the server has fixed the point from which it will report.
    stream.once('resumeTokenChanged', () => {
      if (this.#stream === stream) this.#become('live');
    });
    this.#stream = stream;
    return stream;
  }

  #become(state: 'idle' | 'live'): void {
    if (this.#state === 'closed') return;
    const hasChanged = state === 'live' || this.#state === 'live';
    this.#state = state;
    if (hasChanged) this.#inbox.nudge();
  }
}
