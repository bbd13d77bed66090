import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from '../../dist/esm/index.js';
import { Relay, type Traffic } from '../../src/testing/relay.ts';
import { startEtcd } from '../../test/support/servers/etcd.ts';
import { until } from '../../test/support/servers/process.ts';
import { startZookeeper } from '../../test/support/servers/zookeeper.ts';
import { count, figure } from '../figures.ts';
import type { Part } from '../report.ts';
import { BACKENDS, scaled } from '../settings.ts';
import { LEASE_MS } from '../worker/libraries.ts';

const WAITERS = 8;
const NAME = 'queue';
/** For messages in flight to arrive. */
const SETTLE_MS = 300;
const START = { etcd: startEtcd, zookeeper: startZookeeper };

/** A client that waits for the lock through a relay of its own. */
async function join(url: string) {
  const relay = await Relay.start(url);
  const locks = await connect(relay.url);
  const granted = locks.mutex(NAME).acquire();
  // Closing rejects those that still wait.
  granted.catch(() => {});
  return { traffic: relay.traffic, granted, close: () => locks.close().then(() => relay.close()) };
}

/** How many requests or replies each client had during `action`. */
async function during(clients: { traffic: Traffic }[], kind: keyof Traffic, action: () => Promise<unknown>) {
  const before = clients.map(({ traffic }) => traffic[kind]);
  await action();
  return clients.map(({ traffic }, index) => traffic[kind] - before[index]);
}

export const wakeUps: Part<keyof typeof START> = {
  name: 'wake-ups',
  backends: ['etcd', 'zookeeper'],
  title: 'Who a release wakes',
  caption:
    `${WAITERS} clients wait for a mutex, and one that the server sends anything counts as woken. ` +
    'Then all sit idle for over a third of a lease. A holder sends only keepalives, so no waiter should send more.',
  async measure(backend) {
    await using server = await START[backend]();
    await using locks = await connect(server.url);
    const held = await locks.mutex(NAME).acquire();
    const clients = [];
    while (clients.length < WAITERS) {
      clients.push(await join(server.url));
      await until('a waiter to queue', async () => (await locks.inspect(NAME)).waiters === clients.length);
    }
    await sleep(SETTLE_MS);

    const replies = await during(clients, 'replies', async () => {
      await held.release();
      await clients[0].granted;
      await sleep(SETTLE_MS);
    });
    const [byHolder, ...byWaiters] = await during(clients, 'requests', () => sleep(scaled(LEASE_MS * 0.4)));
    await Promise.all(clients.map((client) => client.close()));
    return [
      {
        'Back end': BACKENDS[backend],
        Woken: figure(replies.filter(Boolean).length),
        'Requests of the idle holder': count(byHolder),
        'Of the busiest idle waiter': figure(Math.max(...byWaiters)),
      },
    ];
  },
};
