import type { Emitter } from './client.ts';

type Guard = <T>(send: () => Promise<T>) => Promise<T>;

const guards = new WeakMap<Emitter, Guard>();

/**
 * Drivers quietly resend what was unanswered when a connection broke, and the answer to a repeat misleads: a
 * release finds nothing to release. The guard fails each command that was pending during one of `events`.
 * However many `Locks` share a client, it has one listener, and only while a command is pending.
 */
export function resendGuard(client: Emitter, events: readonly string[]): Guard {
  if (events.length === 0) return (send) => send();
  let pending = 0;
  let breaks = 0;
  const count = (): void => void breaks++;
  const guard: Guard = async (send) => {
    const before = breaks;
    if (pending++ === 0) for (const event of events) client.on(event, count);
    try {
      const reply = await send();
      if (breaks !== before) throw new Error('the connection broke, and the command may have run twice');
      return reply;
    } finally {
      if (--pending === 0) for (const event of events) client.off(event, count);
    }
  };
  if (!guards.has(client)) guards.set(client, guard);
  return guards.get(client) ?? guard;
}
