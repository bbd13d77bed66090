// Servers: redis, openssl

import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { Redis } from 'ioredis';
import { redis } from '../../../src/backends/redis/index.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { fails, isBusy, isFree, pending, sleep, until } from '../../../src/testing/rig/expect.ts';
import { until as untilServer } from '../../support/servers/process.ts';
import { startRedisSentinel } from '../../support/servers/redis.ts';
import { certificates } from '../../support/servers/tls.ts';
import { openEveryWay, WAYS } from './clients.ts';
import { renews } from './subject.ts';

const LONG = { lease: '1h', poll: '1h' };

/** Starts the servers with a Sentinel that a busy machine cannot fool into a failover. */
async function start(options?: Parameters<typeof startRedisSentinel>[0]) {
  const servers = await startRedisSentinel(options);
  const { sentinel, name } = servers;
  const downAfter = (ms: number) => sentinel.command('SENTINEL', 'SET', name, 'down-after-milliseconds', ms);
  await downAfter(60_000);
  const switched = () => untilServer('the switch', () => sentinel.log().includes('+switch-master'));
  return { ...servers, downAfter, switched };
}

type Servers = Awaited<ReturnType<typeof start>>;

const FAILOVERS: Record<string, (servers: Servers) => Promise<unknown>> = {
  'is replaced on purpose': async ({ primary, sentinel, name }) => {
    // Sentinel would demote the old primary, and disconnect its clients, ten seconds later. They must not need that.
    await primary.command('ACL', 'SETUSER', 'default', '-slaveof', '-replicaof', '-client|kill');
    await untilServer('Sentinel to agree', () => sentinel.command('SENTINEL', 'FAILOVER', name));
  },
  'is killed': ({ primary, downAfter }) => primary.kill().then(() => downAfter(1000)),
  'is frozen': ({ primary, downAfter }) => {
    primary.pause();
    return downAfter(1000);
  },
};

const listenersOn = async (server) => (await server.command('PUBSUB', 'CHANNELS', 'holdfast:*')).length;

describe('Sentinel', { concurrency: true }, () => {
  for (const [what, failOver] of Object.entries(FAILOVERS)) {
    test(`idle and busy clients of every kind follow a primary that ${what}, over TLS`, async () => {
      await using servers = await start({ tls: true, password: 'secret', sentinelPassword: 'watch' });
      const { primary, replica } = servers;
      const query = `cacert=${encodeURIComponent((await certificates()).caFile)}`;
      const url = `${servers.url}?${query}&sentinelPassword=watch`;
      await using idle = await openEveryWay(url, LONG);
      await using waiting = await openEveryWay(url, LONG);
      await using busy = await openEveryWay(url, { lease: '5s' });

      const holds = await idle.each((locks) => locks.mutex('kept').acquire());
      const waiters = pending(waiting.each((locks) => locks.mutex('kept').run((held) => held.fence())));
      await until('all listen', async () => (await listenersOn(primary)) === waiting.count);
      const token = await holds[0].fence();
      await until(
        'the replica has it all',
        async () => (await replica.command('GET', 'holdfast:token')) === `${token}`,
      );

      let isOver = false;
      const loops = pending(
        busy.each(async (locks) => {
          // A grant that the replica lacked is lost, and the loop may hear of that. Nothing else may reach it.
          const excuse = (error) => assert.equal(error.code, 'LOST', error);
          for (let turn = 0; !isOver; turn++)
            await locks
              .mutex(`busy ${turn}`)
              .run(() => sleep(50))
              .catch(excuse);
        }),
      );
      try {
        await failOver(servers);
        await servers.switched();
        await servers.downAfter(60_000);

        // Only the new primary has these, so a client that sees one has moved.
        await using direct = await openEveryWay(`${replica.url}?${query}`, LONG);
        await direct.each((locks) => locks.mutex('new').acquire());
        for (const clients of [idle, busy]) {
          await clients.each(async (locks) => {
            await until('it has moved', () =>
              locks.inspect('new').then(
                ({ holders }) => holders[0],
                () => false,
              ),
            );
            await isBusy(locks.mutex('new'));
          });
        }
        await until('all listen again', async () => (await listenersOn(replica)) === waiting.count);
        if (what === 'is replaced on purpose') assert.equal((await primary.command('ROLE'))[0], 'master');
      } finally {
        isOver = true;
      }
      await loops.result;

      assert.equal(waiters.settled, false);
      await idle.each(async (_, index) => {
        await renews(holds[index]);
        assert.equal(await holds[index].release(), true);
      });
      for (const next of await waiters.result) assert.ok(next > token);
    });
  }

  test('locks go on while Sentinel is down, and a later failover is still followed', async () => {
    await using servers = await start();
    const { url, sentinel, replica, primary } = servers;
    // A Sentinel client of the redis package holds back every command while it can reach no Sentinel.
    await using clients = await openEveryWay(
      url,
      LONG,
      WAYS.filter((way) => way !== 'client=redis'),
    );
    await clients.each((locks) => isFree(locks.mutex('x')));
    await sentinel.kill();
    await using byUrl = await connect(primary.url);
    await clients.each((locks) => isFree(locks.mutex('x')));
    await sentinel.start();
    await FAILOVERS['is replaced on purpose'](servers);
    await servers.switched();
    await using direct = await openEveryWay(replica.url, LONG);
    await direct.each((locks) => locks.mutex('new').acquire());
    await clients.each((locks) =>
      until('it has moved', () =>
        locks.inspect('new').then(
          ({ holders }) => holders[0],
          () => false,
        ),
      ),
    );
    await isFree(byUrl.mutex('the old primary still takes writes'));
  });

  test("a wrong name or login is named, and the database that the user's client selected is kept", async (t) => {
    await using servers = await start({ sentinelPassword: 'watch' });
    const { url, sentinel, name, primary } = servers;
    for (const driver of ['ioredis', 'redis']) {
      const refused = await fails('UNAVAILABLE', connect(`${url}?driver=${driver}`));
      assert.match(refused.message, /check sentinelUsername and sentinelPassword/);
      const unknown = await fails('UNAVAILABLE', connect(`${url}x?driver=${driver}&sentinelPassword=watch`));
      assert.match(unknown.message, /no primary called "holdfastx"/);
    }
    const client = new Redis({
      sentinels: [{ host: '127.0.0.1', port: sentinel.port }],
      name,
      sentinelPassword: 'watch',
    });
    t.after(() => client.disconnect());
    await client.select(3);
    await using mine = createLocks(redis({ client }));
    await using _held = await mine.mutex('x').acquire();
    await using other = await connect(`${primary.url}/3`);
    await isBusy(other.mutex('x'));
  });
});
