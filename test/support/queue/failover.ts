import assert from 'node:assert/strict';
import { test } from 'node:test';
import { withRetries } from '../../../src/core/retry.ts';
import { connect } from '../../../src/index.ts';
import { aborted, fails, Room, staysPending, times, until } from '../../../src/testing/rig/expect.ts';
import { Clock } from '../../../src/util/clock.ts';
import { keepAlive } from '../../../src/util/keep-alive.ts';
import { enqueue, open } from './helpers.ts';

interface Member {
  port: number;
  kill(): Promise<unknown>;
  start(): Promise<unknown>;
  pause(): void;
  resume(): void;
}

/** Failovers of a cluster of three. */
export function clusterCases(cluster: { url: string; nodes: Member[]; leader(): Promise<Member> }): void {
  const { url, nodes } = cluster;
  const only = ({ port }: Member) => url.replace(/\/\/.*/, `//127.0.0.1:${port}`);

  test('the leader is killed under a held lock, which is neither lost nor stuck', async (t) => {
    const leader = await cluster.leader();
    const [a, b] = await times(2, () => open(t, url));
    const held = await a.mutex('killed').acquire();
    const token = await held.fence();
    const waiter = await enqueue(a, 'killed', () => b.mutex('killed').acquire());
    await leader.kill();
    t.after(() => leader.start());
    await cluster.leader();

    await until('it is renewed', () =>
      held.renew().then(
        () => true,
        (error) => assert.ok(error.transient, error),
      ),
    );
    await staysPending(waiter);
    assert.equal(await held.release(), true);
    assert.ok((await (await waiter.result).fence()) > token);
  });

  test('contenders go on, one at a time, through the death of the leader', async (t) => {
    const leader = await cluster.leader();
    const clients = await times(4, () => open(t, url));
    const room = new Room();
    let turns = 0;
    await times(4, async (n) => {
      for (let round = 0; round < 10; round++) {
        await clients[n].mutex('storm').run(() => room.visit());
        if (++turns === 10) await leader.kill();
      }
    });
    assert.equal(room.peak, 1);
    await leader.start();
  });

  /** The test before may have left a member that listens, but has not yet rejoined. */
  const serving = (...members: Member[]) =>
    keepAlive.during(
      Promise.all(
        members.map((member) =>
          withRetries(new Clock(), () => connect(only(member)).then((locks) => locks.close())),
        ),
      ),
    );

  test('a holder whose only server freezes stops before the next starts', async (t) => {
    const leader = await cluster.leader();
    const follower = nodes.find((node) => node !== leader) as Member;
    await serving(follower, leader);
    const [a, b] = [await open(t, only(follower), { lease: '4s' }), await open(t, only(leader))];
    const held = await a.mutex('frozen').acquire();
    follower.pause();
    try {
      await b.mutex('frozen').run(() => assert.equal(held.isHeld(), false));
    } finally {
      follower.resume();
    }
  });

  test('a server that has lost the majority confirms no hold', async (t) => {
    const leader = await cluster.leader();
    const [follower, third] = nodes.filter((node) => node !== leader);
    await serving(follower);
    const held = await (await open(t, only(follower), { lease: '3s' })).mutex('minority').acquire();
    for (const node of [leader, third]) node.pause();
    try {
      // One answer may have been on its way.
      await assert.rejects(
        held.renew().then(() => held.renew()),
        { name: 'LockError' },
      );
      await fails('LOST', aborted(held.signal));
    } finally {
      for (const node of [leader, third]) node.resume();
    }
  });

  test('a holder and a waiter move off a server that goes silent', async (t) => {
    const leader = await cluster.leader();
    const follower = nodes.find((node) => node !== leader) as Member;
    const viaFollower = url.replace(/\/\/.*/, `//127.0.0.1:${follower.port},127.0.0.1:${leader.port}`);
    // ZooKeeper's first host is drawn at random, and etcd's is the first.
    t.mock.method(Math, 'random', () => 0);
    const [a, b] = await times(2, () => open(t, viaFollower, { lease: '9s' }));
    const held = await a.mutex('silent').acquire();
    const waiter = await enqueue(a, 'silent', () => b.mutex('silent').acquire());
    const expires = Number(held.expires);
    follower.pause();
    try {
      await until('it is renewed', () => !held.isHeld() || Number(held.expires) > expires + 1000);
      assert.equal(await held.release(), true);
      await waiter.result;
    } finally {
      follower.resume();
    }
  });
}
