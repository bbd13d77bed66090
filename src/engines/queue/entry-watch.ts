import { backOffMs } from '../../core/retry.ts';
import type { Cancel } from '../../util/clock.ts';
import type { SharedSession } from './sessions.ts';

export interface EntryObserver {
  entryGone(id: string): void;
}

/** Watches for an entry to go, however often the server's watch has to be set again. */
export class EntryWatch {
  readonly #shared: SharedSession;
  readonly #key: string;
  readonly #id: string;
  readonly #observer: EntryObserver;
  #breaks = 0;
  #cancel: Cancel;

  constructor(shared: SharedSession, key: string, id: string, observer: EntryObserver) {
    this.#shared = shared;
    this.#key = key;
    this.#id = id;
    this.#observer = observer;
    this.#cancel = this.#set();
  }

  stop(): void {
    this.#cancel();
  }

  #set(): Cancel {
    return this.#shared.session.watch(this.#key, this.#id, this.#onReport.bind(this));
  }

  #onReport(isGone: boolean): void {
    const { clock } = this.#shared.context;
    if (isGone) this.#observer.entryGone(this.#id);
    else {
      this.#cancel = clock.after(backOffMs(++this.#breaks, clock.backOff), () => {
        this.#cancel = this.#set();
      });
    }
  }
}
