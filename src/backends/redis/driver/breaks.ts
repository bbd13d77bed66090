import type { Emitter } from './client.ts';

/** Adds a listener, and returns the function that removes it. */
export type OnBreak = (listener: () => void) => () => void;

const shared = new WeakMap<Emitter, OnBreak>();

/**
 * Watches for the `events` by which a client says that it lost a connection. However many `Locks` share the client,
 * it gets one listener for each event, so that Node does not warn of a leak, and none while nobody is watching.
 */
export function breaksOf(client: Emitter, events: readonly string[]): OnBreak {
  const known = shared.get(client);
  if (known) return known;
  const listeners = new Set<() => void>();
  const notify = (): void => {
    for (const listener of [...listeners]) listener();
  };
  const onBreak: OnBreak = (listener) => {
    if (listeners.size === 0) for (const event of events) client.on(event, notify);
    listeners.add(listener);
    return () => {
      if (listeners.delete(listener) && listeners.size === 0)
        for (const event of events) client.off(event, notify);
    };
  };
  shared.set(client, onBreak);
  return onBreak;
}

/**
 * Fails a command that was pending during a break. Drivers silently resend such a command, and the reply to the
 * repeat misleads: a release finds nothing to release. Without `onBreak`, the client never resends.
 * @see https://github.com/redis/ioredis#auto-reconnect
 */
export function unlessResent<T>(reply: Promise<T>, onBreak: OnBreak | undefined): Promise<T> {
  if (!onBreak) return reply;
  let hasBroken = false;
  const stop = onBreak(() => {
    hasBroken = true;
  });
  return reply.then(
    (value) => {
      stop();
      if (hasBroken) throw new Error('the connection broke, and the command may have run twice');
      return value;
    },
    (error: unknown) => {
      stop();
      throw error;
    },
  );
}
