import type { Held } from '../../../../src/index.ts';
import type { Operation } from './caller.ts';
import type { World } from './world.ts';

const LIMIT = 5;
/** Stores count whole milliseconds, and a file's time is only as fine as the kernel's tick. */
const ROUNDING_MS = 5;

/** The window is longer where clients' clocks differ, so that something is left to check. */
function windowOf({ leaseMs, clockSkewMs = 0 }: World) {
  return { perMs: leaseMs + clockSkewMs, clockErrorMs: ROUNDING_MS + clockSkewMs };
}

/** Runs under a cooldown, and then tries again. With a shared lock, only the store decides between callers. */
export const cooldown: Operation = async (caller) => {
  const { locks, random, capabilities, record, now } = caller.world;
  const { name } = caller;
  const window = windowOf(caller.world);
  const lock = locks.lock(name, capabilities.has('shared') && random.chance(0.5) ? 'shared' : 'exclusive');
  const attempt = () => {
    const from = now();
    const work = (held: Held) => {
      record({ type: 'grant', by: 'cooldown', name, permits: 1, limit: 1, ...window, from, to: now() });
      return caller.work(caller.watch(held));
    };
    return caller.tryRun(lock, work, { cooldown: window.perMs });
  };
  if (!(await attempt())) return false;
  await attempt();
  return true;
};

/** Takes permits several times in a row, so that the limit is reached. The first call may wait. */
export const rateLimiter: Operation = async (caller) => {
  const { locks, random, isRelease1, record, now } = caller.world;
  const name = caller.commonName;
  const window = windowOf(caller.world);
  const limiter = locks.rateLimiter(name, { limit: LIMIT, per: window.perMs });
  const take = async (mayWait: boolean) => {
    const [from, permits] = [now(), random.pick([1, 1, 2, 3])];
    // Never for ever: callers would pile up here, and leave none for the other operations.
    if (mayWait)
      await limiter.take({ permits, ...caller.waitOptions(), timeout: random.between(0, window.perMs) });
    else if (isRelease1) await limiter.take({ permits, timeout: 0 });
    else if (!(await limiter.tryTake({ permits })).ok) return false;
    record({ type: 'grant', by: 'rate limiter', name, permits, limit: LIMIT, ...window, from, to: now() });
    return true;
  };
  let takes = 0;
  while (takes < 4 && (await take(takes === 0 && random.chance(0.3)))) takes++;
  return takes > 0;
};
