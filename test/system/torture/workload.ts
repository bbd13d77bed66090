// What callers do, the same in a real process and in the simulation. Each kind of operation is in `workloads/`.
import type { Locks } from '../../../src/index.ts';
import { Caller, type Operation, outcomeOf } from './workloads/caller.ts';
import { drain } from './workloads/drain.ts';
import { election } from './workloads/election.ts';
import { guarded } from './workloads/guarded.ts';
import {
  briefMutex,
  group,
  linger,
  mutex,
  read,
  SEMAPHORE_LIMIT,
  semaphore,
  upgrade,
} from './workloads/locks.ts';
import { oppositeOrders, reentrant, selfDeadlock } from './workloads/nesting.ts';
import { once } from './workloads/once.ts';
import { cooldown, rateLimiter } from './workloads/rates.ts';
import { isStallDue, stall } from './workloads/stall.ts';
import { transaction } from './workloads/transaction.ts';
import type { World } from './workloads/world.ts';

export { chooseOptions, type WorkerOptions, type World } from './workloads/world.ts';

export const NAMES = ['a', 'b'];

/** Any operation may end with these. */
const EXPECTED = ['aborted', 'TIMEOUT', 'LOST', 'UNAVAILABLE'];

type Need = (world: World) => unknown;

const capability =
  (name: string): Need =>
  ({ capabilities }) =>
    capabilities.has(name);
const option =
  (name: string): Need =>
  ({ options }) =>
    options?.[name];
const member =
  (name: keyof World): Need =>
  (world) =>
    world[name];
const store = capability('store');
const afterRelease1: Need = ({ isRelease1 }) => !isRelease1;
/** Where the store takes its time from the clients, a window means nothing while their clocks are far apart. */
const closeClocks: Need = ({ clockSkewMs = 0, leaseMs }) => clockSkewMs <= leaseMs;

interface Kind {
  run: Operation;
  /** How often it is chosen. */
  weight: number;
  needs?: Need[];
  /** An error that only this kind may end with. */
  mayThrow?: string;
}

const KINDS: Record<string, Kind> = {
  mutex: { run: mutex, weight: 8 },
  group: { run: group, weight: 4 },
  read: { run: read, weight: 4, needs: [capability('shared')] },
  upgrade: { run: upgrade, weight: 4, needs: [capability('update')] },
  semaphore: { run: semaphore, weight: 4, needs: [capability('semaphore')] },
  linger: { run: linger, weight: 2, needs: [option('linger')] },
  reentrant: { run: reentrant, weight: 2, needs: [afterRelease1] },
  'self-deadlock': { run: selfDeadlock, weight: 1, needs: [option('detectDeadlocks')] },
  'opposite orders': {
    run: oppositeOrders,
    weight: 3,
    needs: [option('detectDeadlocks')],
    mayThrow: 'DEADLOCK',
  },
  stall: { run: stall, weight: 2, needs: [option('maxStall'), member('block'), isStallDue] },
  drain: { run: drain, weight: 1, needs: [afterRelease1, member('connect')] },
  // For the bursts of the rush profile, which asks for it by name.
  'brief mutex': { run: briefMutex, weight: 1, needs: [({ kinds }) => kinds] },
  election: { run: election, weight: 2 },
  once: { run: once, weight: 3, needs: [store, afterRelease1] },
  cooldown: { run: cooldown, weight: 2, needs: [store, closeClocks] },
  'rate limiter': { run: rateLimiter, weight: 2, needs: [store, closeClocks] },
  guarded: { run: guarded, weight: 4, needs: [store], mayThrow: 'STALE' },
  transaction: { run: transaction, weight: 4, needs: [member('transactions')] },
};

function chooseKind(world: World): string {
  const { kinds = Object.keys(KINDS), random } = world;
  const possible = kinds.filter((kind) => KINDS[kind].needs?.every((need) => need(world)) ?? true);
  let rest = random.between(
    0,
    possible.reduce((sum, kind) => sum + KINDS[kind].weight, 0),
  );
  return possible.find((kind) => {
    rest -= KINDS[kind].weight;
    return rest < 0;
  });
}

/** Does one operation, chosen by the seed, and records how it ended. */
export async function operate(world: World): Promise<void> {
  const { worker, record, now } = world;
  const kind = chooseKind(world);
  const { run, mayThrow } = KINDS[kind];
  const caller = new Caller(world);
  const end = (outcome: string) => record({ type: 'outcome', kind, worker, outcome, at: now() });
  try {
    end((await run(caller)) ? 'done' : 'busy');
  } catch (error) {
    const outcome = outcomeOf(error);
    if (outcome && (EXPECTED.includes(outcome) || outcome === mayThrow)) end(outcome);
    else
      record({
        type: 'problem',
        rule: 'unhandled error',
        message: `${kind}: ${error?.stack ?? error}`,
        at: now(),
      });
  } finally {
    caller.end();
  }
}

/**
 * Takes each lock once, in every way that leaves a record, and rejects if one stays busy.
 * `extraNames` are those of the history, which are used only as mutexes.
 */
export async function takeEverything(
  locks: Locks,
  names: readonly string[],
  timeout: number,
  extraNames: Iterable<string> = [],
): Promise<void> {
  const take = (lock, options = {}) =>
    lock
      .run(() => {}, { timeout, ...options })
      .catch((error) => {
        if (error.code !== 'UNSUPPORTED') throw error;
      });
  for (const name of names) {
    await take(locks.mutex(name));
    await take(locks.readWrite(name).upgradeable);
    await take(locks.semaphore(name, { limit: SEMAPHORE_LIMIT }), { permits: SEMAPHORE_LIMIT });
  }
  // Several at a time, since a killed worker's lock can take a lease to get.
  const rest = [...extraNames];
  while (rest.length > 0) await Promise.all(rest.splice(0, 8).map((name) => take(locks.mutex(name))));
}
