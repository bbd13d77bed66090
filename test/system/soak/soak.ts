import { getEventListeners } from 'node:events';
import { readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { connect, type Locks } from '../../../src/index.ts';
import { times } from '../../../src/testing/rig/expect.ts';
import type { Target } from '../torture/targets.ts';
import { leftovers } from '../torture/torture.ts';

const CALLERS = 32;
/** Enough for V8 to have compiled most of what it will, since that takes heap too. */
const WARM_UP = 10_000;

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc');

/**
 * Makes `count` acquisitions over fresh names, all under one signal, and gives how much each resource has grown.
 * Every name is held by one client and awaited by another, and every other wait is abandoned.
 */
export async function soak(target: Pick<Target, 'url' | 'remains'>, count: number) {
  const { signal } = new AbortController();
  let serial = 0;
  const round = async (acquisitions: number) => {
    await using a = await connect(target.url);
    await using b = await connect(target.url);
    const last = serial + acquisitions / 2;
    await times(CALLERS, async () => {
      while (serial < last) await contend(a, b, ++serial, signal);
    });
    return { heapBytes: await heapBytes(), keys: (await leftovers(target, 1000)).length };
  };

  const before = { ...(await round(WARM_UP)), ...(await handles(signal)) };
  const after = { ...(await round(count)), ...(await handles(signal)) };
  return Object.fromEntries(Object.keys(before).map((what) => [what, after[what] - before[what]]));
}

async function contend(a: Locks, b: Locks, serial: number, signal: AbortSignal) {
  const name = `soak-${serial}`;
  const held = await a.mutex(name).acquire({ signal });
  const isAbandoned = serial % 2 === 0;
  const waiter = b.mutex(name).tryRun(() => {}, { signal, timeout: isAbandoned ? 1 : Infinity });
  await (isAbandoned ? waiter : sleep(1));
  await held.release();
  if ((await waiter).ran === isAbandoned) throw new Error(`the wait for ${name} ended the wrong way`);
}

/** Measured while the clients are still open, since closing them would free whatever they had piled up. */
async function heapBytes(): Promise<number> {
  await sleep(200);
  collectGarbage();
  const data = getHeapSpaceStatistics().filter(({ space_name }) => !space_name.startsWith('code'));
  return data.reduce((bytes, { space_used_size }) => bytes + space_used_size, 0);
}

async function handles(signal: AbortSignal) {
  await sleep(200);
  return {
    filesAndSockets: readdirSync('/dev/fd').length,
    activeHandles: process.getActiveResourcesInfo().length,
    listeners: getEventListeners(signal, 'abort').length,
  };
}

/** Warm caches and the compiler's records account for this much, whatever the count. */
const HEAP_SLACK_BYTES = 2 ** 20;

/** The resources that did not end where they began. */
export function leaks(growth: Record<string, number>): string[] {
  return Object.keys(growth).filter((what) => growth[what] > (what === 'heapBytes' ? HEAP_SLACK_BYTES : 0));
}
