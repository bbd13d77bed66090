import type { Cancel } from './clock.ts';

const subscribers = new WeakMap<AbortSignal, Set<() => void>>();

/**
 * Calls `listener` when `signal` aborts. All callers share one event listener, because Node warns of a leak
 * at the eleventh, and a program may pass one shutdown signal to thousands of waits.
 */
export function onAbort(signal: AbortSignal, listener: () => void): Cancel {
  const listeners = subscribers.get(signal) ?? new Set();
  if (listeners.size === 0) {
    subscribers.set(signal, listeners);
    signal.addEventListener('abort', dispatch);
  }
  listeners.add(listener);
  return () => {
    if (listeners.delete(listener) && listeners.size === 0) signal.removeEventListener('abort', dispatch);
  };
}

function dispatch(this: AbortSignal): void {
  for (const listener of subscribers.get(this) ?? []) listener();
}
