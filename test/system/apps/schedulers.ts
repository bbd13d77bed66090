import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import { connect } from '../../../src/index.ts';
import { Relay } from '../../../src/testing/index.ts';
import { startPostgres } from '../../support/servers/postgres.ts';
import { until } from '../../support/servers/process.ts';
import { startRedis } from '../../support/servers/redis.ts';
import { compileGuide, project, run, start } from './project.ts';

const [jobs, postgres, redis] = await Promise.all([project('jobs'), startPostgres(), startRedis()]);
after(() => Promise.all([postgres, redis].map((server) => server[Symbol.asyncDispose]())));
for (const guide of ['cron', 'nestjs', 'bullmq']) await compileGuide(jobs, guide);

type Program = ReturnType<typeof start>;

const replica = (module: string, url: string, skewMs = 0) =>
  start(jobs, ['replica.js', module], { DATABASE_URL: url, SKEW_MS: skewMs });

/** One replica's clock is behind, so it reaches each tick after the other is done, when a plain lock would be free. */
async function runsEachTickOnce(module: string, url: string, names: string[]) {
  await using behind = replica(module, url, -3000);
  const [, startedMs] = await behind.prints(/starting at (\d+)/);
  await using ahead = replica(module, url);
  const runsOf = ({ output }: Program, name: string) =>
    output.split('\n').filter((line) => line === name).length;

  await until('eight ticks', () => names.every((name) => runsOf(ahead, name) >= 8));
  const ticks = Math.ceil((Date.now() - Number(startedMs)) / 1000) + 1;
  for (const name of names) {
    assert.ok(runsOf(behind, name) + runsOf(ahead, name) <= ticks, `${behind.output}\n${ahead.output}`);
  }

  const before = names.map((name) => runsOf(behind, name));
  ahead.child.kill('SIGKILL');
  await until('the other to take over', () => names.every((name, n) => runsOf(behind, name) > before[n]));
  assert.doesNotMatch(behind.output + ahead.output, /error/i);
}

test('the guides run each tick on one replica', { concurrency: true }, (t) =>
  Promise.all([
    t.test('node-cron, cron, croner and a timer', () =>
      runsEachTickOnce('./jobs.js', postgres.url, ['digest', 'report', 'backup', 'sweep']),
    ),
    t.test('@nestjs/schedule', () => runsEachTickOnce('./app.js', redis.url, ['reminders'])),
  ]),
);

test("NestJS's guide answers 409 while the lock is busy, and 503 while the server is away", async () => {
  await using relay = await Relay.start(postgres.url);
  await using app = replica('./app.js', relay.url);
  const [, origin] = await app.prints(/listening at (.*)/);
  const ask = async (method: string, path: string) => {
    const response = await fetch(origin + path, { method });
    return [response.status, await response.json()];
  };

  await using locks = await connect(postgres.url);
  await locks.mutex('billing:42').run(async () => {
    const body = { statusCode: 409, error: 'Conflict', message: 'The resource is busy' };
    assert.deepEqual(await ask('POST', '/charge/42'), [409, body]);
    assert.deepEqual(await ask('POST', '/charge/43'), [201, { charged: '43' }]);
  });
  assert.deepEqual(await ask('POST', '/charge/42'), [201, { charged: '42' }]);

  const isHealthy = async () => (await ask('GET', '/health'))[0] === 200;
  await until('it is healthy', isHealthy);
  relay.refuse();
  const [status, { error }] = await ask('GET', '/health');
  assert.deepEqual([status, error.locks.status], [503, 'down']);
  assert.equal((await ask('POST', '/charge/42'))[0], 500);
  relay.restore();
  await until('it is healthy again', isHealthy);

  app.child.kill('SIGTERM');
  assert.deepEqual(await app.exited, [null, 'SIGTERM']);
});

test("BullMQ's guide runs one job at a time for each account", async () => {
  assert.equal(await run(jobs, ['bullmq.js'], { REDIS_URL: redis.url }), 'ok\n');
});

test('every scheduler names a tick alike, in any time zone and however late it fires', async () => {
  await run(jobs, ['ticks.js']);
});
