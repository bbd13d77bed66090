// Fires real jobs by hand under a stopped clock, each as a replica of its own.
import assert from 'node:assert/strict';
import { mock, test } from 'node:test';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Cron as CronDecorator, Interval, ScheduleModule } from '@nestjs/schedule';
import { CronJob } from 'cron';
import { Cron } from 'croner';
import { connect, Locks } from 'holdfast';
import { oncePerTick } from 'holdfast/cron';
import { HoldfastModule, OncePerTick } from 'holdfast/nestjs';

// Summer time begins between these two, so they are 23 hours apart and on the same day in UTC.
const [EXPRESSION, ZONE] = ['30 19 * * *', 'America/New_York'];
const TICKS = ['2030-03-10T00:30:00Z', '2030-03-10T23:30:00Z'].map(Date.parse);

mock.timers.enable({ apis: ['Date'] });

async function nestWith(name, job, ...decorators) {
  class Jobs {
    tick() {
      job();
    }
  }
  const descriptor = Object.getOwnPropertyDescriptor(Jobs.prototype, 'tick');
  for (const decorate of decorators) decorate(Jobs.prototype, 'tick', descriptor);
  Object.defineProperty(Jobs.prototype, 'tick', descriptor);
  class App {}
  const holdfast = HoldfastModule.forRoot({ url: 'memory:', namespace: name });
  Module({ imports: [holdfast, ScheduleModule.forRoot()], providers: [Jobs] })(App);
  const app = await NestFactory.createApplicationContext(App, { logger: false });
  return { app, locks: app.get(Locks), tick: () => app.get(Jobs).tick() };
}

const orders = {
  'above @Cron': () => [CronDecorator(EXPRESSION, { timeZone: ZONE }), OncePerTick('daily')],
  'below a named @Cron': () => [
    OncePerTick('daily'),
    CronDecorator(EXPRESSION, { timeZone: ZONE, name: 'n' }),
  ],
};

for (const [order, decorators] of Object.entries(orders)) {
  test(`cron, croner and @OncePerTick ${order} agree`, async (t) => {
    const job = mock.fn();
    const nest = await nestWith(order, job, ...decorators());
    t.after(() => nest.app.close());
    const onTick = oncePerTick(nest.locks, 'daily', job);
    const cron = CronJob.from({ cronTime: EXPRESSION, timeZone: ZONE, onTick, waitForCompletion: true });
    const croner = new Cron(EXPRESSION, { timezone: ZONE, paused: true }, onTick);
    t.after(() => croner.stop());

    for (const [index, tickMs] of TICKS.entries()) {
      for (const lateMs of [-5, 0, 700, 240_000]) {
        mock.timers.setTime(tickMs + lateMs);
        for (const fire of [() => cron.fireOnTick(), () => croner.trigger(), nest.tick]) {
          await fire();
          assert.equal(job.mock.callCount(), index + 1);
        }
      }
    }
  });
}

test('@Interval runs once in each period', async (t) => {
  const job = mock.fn();
  const nest = await nestWith('interval', job, Interval(60_000), OncePerTick('minutely'));
  t.after(() => nest.app.close());
  for (const [afterMs, runs] of [
    [1000, 1],
    [59_000, 1],
    [61_000, 2],
  ]) {
    mock.timers.setTime(TICKS[0] + afterMs);
    await nest.tick();
    assert.equal(job.mock.callCount(), runs);
  }
});

test('a job for one date runs once', async () => {
  const locks = await connect('memory:');
  const job = mock.fn();
  const onTick = oncePerTick(locks, 'launch', job);
  mock.timers.setTime(TICKS[0] - 1000);
  const cron = CronJob.from({ cronTime: new Date(TICKS[0]), onTick, waitForCompletion: true });
  const croner = new Cron(new Date(TICKS[0]), { paused: true }, onTick);
  mock.timers.setTime(TICKS[0] + 5);
  await cron.fireOnTick();
  assert.equal(job.mock.callCount(), 1);
  await croner.trigger();
  assert.equal(job.mock.callCount(), 1);
  croner.stop();
  await locks.close();
});
