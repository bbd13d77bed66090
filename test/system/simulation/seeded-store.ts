import type { TestContext } from 'node:test';
import { createLocks } from '../../../src/index.ts';
import { Random } from '../../support/random.ts';
import { Network, newClient } from './network.ts';
import { Scheduler } from './scheduler.ts';
import { StoreServer } from './servers/lease.ts';

/** A store with conditional writes, on virtual time. The seed fixes its delays and the library's jitter. */
export function seededStore(t: TestContext, seed: number, leaseMs: number) {
  const random = new Random(seed);
  t.mock.method(Math, 'random', random.next);
  const scheduler = new Scheduler();
  const network = new Network(scheduler, random, leaseMs);
  const server = new StoreServer({ network });
  const time = { now: () => scheduler.now, at: (timeMs, fire) => scheduler.at(timeMs, fire) };
  const clients = [];
  const connect = (distanceMs = 0, options = {}) => {
    const open = (context) => server.open(context, newClient('client', distanceMs));
    clients.push(createLocks({ name: 'simulated', time, open }, { lease: leaseMs, ...options }));
    return clients.at(-1);
  };
  return { scheduler, network, server, clients, connect };
}
