import { type Channel, channel } from 'node:diagnostics_channel';
import { ignore } from '../util/errors.ts';
import { sharedValue } from '../util/shared.ts';
import type { Mode } from './modes.ts';
import type { Name } from './names.ts';
import type { EventDetail, EventSubject, LockEvent } from './types.ts';

/** Shared with any other copy of holdfast, since all publish to one channel. */
let ids: { last: number } | undefined;

/** Identifies a new acquisition in its events. */
export function newSubject(backend: string, name: Name, mode: Mode): EventSubject {
  ids ??= sharedValue('eventIds', () => ({ last: 0 }));
  return { id: ++ids.last, backend, name, mode };
}

/** Sends events to `onEvent` and to the `holdfast` diagnostics channel. */
export class Events {
  readonly #channel: Channel = channel('holdfast');
  readonly #listener: ((event: LockEvent) => unknown) | undefined;

  constructor(listener: ((event: LockEvent) => unknown) | undefined) {
    this.#listener = listener;
  }

  /** Check this first on a hot path, so that an event nobody wants is never built. */
  get wanted(): boolean {
    return this.#listener !== undefined || this.#channel.hasSubscribers;
  }

  emit({ id, backend, name, mode }: EventSubject, detail: EventDetail): void {
    if (!this.wanted) return;
    const event = { ...detail, id, backend, name, mode };
    this.#channel.publish(event);
    try {
      const result = this.#listener?.(event);
      if (result instanceof Promise) result.catch(ignore);
    } catch {
      // A listener's failure must not reach the lock that it is watching.
    }
  }
}
