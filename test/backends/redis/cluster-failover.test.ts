// Servers: redis, openssl

import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { connect } from '../../../src/index.ts';
import { collect, comesFree, times, until } from '../../../src/testing/rig/expect.ts';
import { freePort } from '../../support/servers/ports.ts';
import { until as untilServer } from '../../support/servers/process.ts';
import { startRedis, startRedisCluster } from '../../support/servers/redis.ts';
import { certificates } from '../../support/servers/tls.ts';
import { openEveryWay } from './clients.ts';
import { renews } from './subject.ts';

const FAILURES = { killed: (node) => node.kill(), frozen: (node) => node.pause() };

describe('Cluster', { concurrency: true }, () => {
  for (const [what, fail] of Object.entries(FAILURES)) {
    test(`idle clients of every kind keep their locks when a primary is ${what}, over TLS`, async () => {
      const args = ['--cluster-replica-validity-factor', '0', '--repl-ping-replica-period', '1'];
      await using cluster = await startRedisCluster({ tls: true, password: 'secret', args });
      const [primary, ...others] = cluster.nodes;
      const replica = await cluster.addReplica(primary);
      const query = `cacert=${encodeURIComponent((await certificates()).caFile)}`;
      await using clients = await openEveryWay(`${cluster.url}?${query}`, { lease: '1h' });
      const holds = await clients.each((locks) => times(30, (n) => locks.mutex(`x${n}`).acquire()));
      const size = await primary.command('DBSIZE');
      assert.ok(size > 0);
      await until('the replica has it all', async () => (await replica.command('DBSIZE')) === size);

      const survivors = [replica, ...others];
      const timeOutAfter = (ms: number) =>
        Promise.all(survivors.map((node) => node.command('CONFIG', 'SET', 'cluster-node-timeout', ms)));
      await fail(primary);
      await timeOutAfter(1000);
      await untilServer('the promotion', async () => (await replica.command('ROLE'))[0] === 'master');
      await timeOutAfter(60_000);

      await clients.each(async (locks, index) => {
        await Promise.all(holds[index].map(renews));
        assert.equal((await collect(locks.list())).length, 30);
        for (const held of holds[index]) assert.equal(await held.release(), true);
        await times(30, (n) => comesFree(locks.mutex(`x${n}`)));
      });
    });
  }

  test('one endpoint that enforces slots gets its batches by slot', async () => {
    await using node = await startRedis({
      args: ['--cluster-enabled', 'yes', '--cluster-port', `${await freePort()}`],
    });
    await node.command('CLUSTER', 'ADDSLOTSRANGE', 0, 16_383);
    await untilServer('the slots', async () =>
      /cluster_state:ok/.test(await node.command('CLUSTER', 'INFO')),
    );
    await using clients = await openEveryWay(node.url);
    await clients.each(async (locks) => {
      const holds = await times(20, (n) => locks.mutex(`x${n}`).acquire());
      await Promise.all(holds.map((held) => held.renew()));
      assert.equal((await collect(locks.list())).length, 20);
      assert.deepEqual(await Promise.all(holds.map((held) => held.release())), Array(20).fill(true));
    });
    await using fresh = await connect(node.url);
    await times(20, (n) => fresh.guarded(`v${n}`).update(() => n));
  });
});
