import { blocked } from '../core/poll.ts';
import { Wait } from '../core/wait.ts';
import { Clock } from '../util/clock.ts';

/** Repeats `check` until it returns `true`, through transient errors. Returns `false` if the time runs out. */
export async function pollUntil(
  check: () => boolean | Promise<boolean>,
  { everyMs, timeoutMs, signal }: { everyMs: number; timeoutMs: number; signal?: AbortSignal },
): Promise<boolean> {
  const wait = new Wait(new Clock(), timeoutMs, signal);
  const attempt = () => wait.poll<true>(async () => (await check()) || blocked(everyMs));
  return (await wait.race(attempt, async () => {})) === true;
}
