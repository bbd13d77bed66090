import type { TestContext } from 'node:test';
import { connect } from '../../../src/connect.ts';
import { type Space, toResource } from '../../../src/core/names.ts';
import type { Options } from '../../../src/core/types.ts';
import type { Locks } from '../../../src/locks.ts';
import { Relay } from '../../../src/testing/relay.ts';
import { pending, sleep, until } from '../../../src/testing/rig/expect.ts';

export const keyOf = (name: string, space: Space = 'lock') => toResource(name, 'tests', space).key;

/** Locks that are closed after the test. Until then the process stays alive, even to wait for a signal. */
export async function open(t: TestContext, url: string, options?: Options): Promise<Locks> {
  const locks = await connect(url, { namespace: 'tests', ...options });
  const timer = setInterval(() => {}, 60_000);
  t.after(() => locks.close({ grace: 0 }).finally(() => clearInterval(timer)));
  return locks;
}

export async function relayed(t: TestContext, url: string, options?: Options) {
  const relay = await Relay.start(url);
  const far = await open(t, relay.url, options);
  t.after(() => relay.close());
  await far.mutex('warm-up').run(() => {});
  return { far, relay };
}

/** Starts an acquisition, and returns once the server shows one more waiter. */
export async function enqueue<T>(observer: Locks, name: string, start: () => Promise<T>) {
  const { waiters = 0 } = await observer.inspect(name);
  const call = pending(start());
  await until('it waits', async () => (await observer.inspect(name)).waiters === waiters + 1);
  return call;
}

/** Waits until nothing has passed through the relays for a while, and returns the requests that each has seen. */
export async function settled(relays: Relay[]): Promise<number[]> {
  const count = () => `${relays.map(({ traffic }) => traffic.bytes)}`;
  await until('all is quiet', async () => {
    const before = count();
    // In steps, so that a delay of this process does not pass for quiet.
    for (let step = 0; step < 7; step++) await sleep(100);
    return count() === before;
  });
  return relays.map(({ traffic }) => traffic.requests);
}
