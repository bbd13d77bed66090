import type { Cancel } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import { encode, type Stream, type Transport, type WatchReply } from './api.ts';

const NO_PUTS = 0;

interface Watch {
  readonly queue: string;
  readonly entry: string;
  readonly report: (gone: boolean) => void;
}

/**
 * Watches for keys to be deleted, all on one stream. Each starts at the present and then reads its key, so it
 * needs no history and a compaction takes nothing from it.
 */
export class Watches {
  readonly #transport: Transport;
  readonly #pathOf: (queue: string, entry: string) => string;
  readonly #byId = new Map<number, Watch>();
  #stream: Promise<Stream> | undefined;
  #lastId = 0;

  /** Each hold has a watch, so its path is made when needed and not kept. */
  constructor(transport: Transport, pathOf: (queue: string, entry: string) => string) {
    this.#transport = transport;
    this.#pathOf = pathOf;
  }

  add(queue: string, entry: string, report: (gone: boolean) => void): Cancel {
    const id = ++this.#lastId;
    const key = encode(this.#pathOf(queue, entry));
    this.#byId.set(id, { queue, entry, report });
    this.#stream ??= this.#open();
    this.#send({ create_request: { key, watch_id: id, filters: [NO_PUTS] } });
    return () => this.#end(id);
  }

  #open(): Promise<Stream> {
    const closed = (): void => {
      if (this.#stream !== opening) return;
      this.#stream = undefined;
      opening.then((stream) => stream.close(), ignore);
      // Reading also renews a stale login, and amounts to polling where a proxy lets no stream through.
      for (const id of this.#byId.keys()) this.#check(id, true);
    };
    // A cancellation that we did not ask for may be of a watch that never got its id.
    const reply = (reply: WatchReply): void =>
      reply.canceled && (reply.created || this.#byId.has(Number(reply.watch_id)))
        ? closed()
        : this.#onReply(reply);
    const opening = this.#transport.watch({ reply, closed });
    opening.catch(closed);
    return opening;
  }

  #onReply({ watch_id, created, events = [] }: WatchReply): void {
    if (events.length > 0) this.#end(Number(watch_id), true);
    else if (created) this.#check(Number(watch_id), false);
  }

  #check(id: number, isBroken: boolean): void {
    const watch = this.#byId.get(id);
    if (!watch) return;
    const key = encode(this.#pathOf(watch.queue, watch.entry));
    this.#transport.call('range', { key, keys_only: true }).then(
      ({ kvs = [] }) => (kvs.length === 0 || isBroken) && this.#end(id, kvs.length === 0),
      () => this.#end(id, false),
    );
  }

  /** Reports `gone`, if that is given. */
  #end(id: number, gone?: boolean): void {
    const watch = this.#byId.get(id);
    if (!watch) return;
    this.#byId.delete(id);
    this.#send({ cancel_request: { watch_id: id } });
    if (gone !== undefined) watch.report(gone);
  }

  #send(request: object): void {
    this.#stream?.then((stream) => stream.send(request)).catch(ignore);
  }
}
