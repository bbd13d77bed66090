// NestJS 11. test/system/apps runs the guide on NestJS 12, with HTTP, schedules and Terminus.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Injectable, Module, type Provider, Scope, SetMetadata } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { memory } from '../../../src/backends/memory/index.ts';
import { Locks } from '../../../src/index.ts';
import {
  HoldfastModule,
  Locked,
  LocksHealthIndicator,
  OncePerTick,
} from '../../../src/integrations/nestjs/index.ts';
import { deferred, settle, track } from '../../support/virtual-time.ts';

/** A new class whose `call` method has these decorators, and runs its argument. */
function serviceWith(...decorators: unknown[]) {
  class Service {
    async call(_id: string, work: (self: Service) => unknown) {
      return work(this);
    }
  }
  const { prototype } = Service;
  const descriptor = Object.getOwnPropertyDescriptor(prototype, 'call');
  Object.defineProperty(
    prototype,
    'call',
    Reflect.decorate(decorators as MethodDecorator[], prototype, 'call', descriptor),
  );
  return Service;
}

function start(providers: Provider[], holdfast = HoldfastModule.forRoot({ url: 'memory:' })) {
  class Feature {}
  class App {}
  Module({ providers })(Feature);
  Module({ imports: [holdfast, Feature] })(App);
  return NestFactory.createApplicationContext(App, { logger: false, abortOnError: false });
}

test('@Locked names its lock from the arguments, and keeps `this`, results, errors and metadata', async () => {
  const locked = Locked((id: string) => `account:${id}`, { timeout: 0 });
  const Service = serviceWith(SetMetadata('above', 1), locked, SetMetadata('below', 2));
  const app = await start([Service]);
  const service = app.get(Service);

  await service.call('a', async (self) => {
    assert.equal(self, service);
    await assert.rejects(service.call('a', assert.fail), { code: 'TIMEOUT' });
    assert.equal(await service.call('b', () => 7), 7);
  });
  await assert.rejects(
    service.call('a', () => Promise.reject(new RangeError())),
    RangeError,
  );
  assert.deepEqual(
    ['above', 'below'].map((key) => Reflect.getMetadata(key, service.call)),
    [1, 2],
  );
  assert.equal(service.call.name, 'call');
  await app.close();
});

test('@Locked takes a mode, a limit or re-entrancy, in providers of any scope', async () => {
  for (const options of [{ mode: 'shared' }, { limit: 2 }, { reentrant: true }] as const) {
    const Service = serviceWith(Locked('twice', { ...options, timeout: 0 }));
    Injectable({ scope: Scope.REQUEST })(Service);
    const app = await start([Service]);
    const service = await app.resolve(Service);
    assert.equal(await service.call('', () => service.call('', () => 'both')), 'both');
    await app.close();
  }
});

test('forRootAsync injects, and two applications keep their own locks', async () => {
  const Service = serviceWith(Locked('one', { timeout: 0 }));
  const startIn = (namespace: string) => {
    const config = { module: class {}, providers: [{ provide: 'ns', useValue: namespace }], exports: ['ns'] };
    const useFactory = async (namespace: string) => ({ backend: memory(), namespace });
    return start([Service], HoldfastModule.forRootAsync({ imports: [config], inject: ['ns'], useFactory }));
  };
  const [first, second] = [await startIn('first'), await startIn('second')];
  assert.equal(await first.get(Service).call('', () => second.get(Service).call('', () => 'both')), 'both');
  await Promise.all([first.close(), second.close()]);
});

test('shutdown waits for holders without aborting them, before database modules close', async () => {
  const events: string[] = [];
  const database = {
    provide: 'db',
    useValue: { onApplicationShutdown: () => events.push('database closed') },
  };
  const app = await start([database], HoldfastModule.forRoot({ url: 'memory:', drain: '1m' }));
  const [locks, health] = [app.get(Locks), app.get(LocksHealthIndicator)];
  assert.deepEqual(await health.check(), { locks: { status: 'up' } });

  const [started, finish] = [deferred(), deferred()];
  const holding = locks.mutex('draining').run(async ({ signal }) => {
    started.resolve();
    await finish.promise;
    events.push(signal.aborted ? 'aborted' : 'finished');
  });
  await started.promise;
  const closing = app.close();
  const outcome = track(closing);
  await settle();
  await assert.rejects(locks.mutex('new').acquire(), { code: 'CLOSED' });
  assert.equal((await health.check('db')).db.status, 'down');
  assert.equal(outcome.state, 'pending');

  finish.resolve();
  await Promise.all([holding, closing]);
  assert.deepEqual(events, ['finished', 'database closed']);
});

test('mistakes are refused with their cause, and the method does not run', async () => {
  const startWith = (options: object) => start([], HoldfastModule.forRoot(options as never));
  const Unscheduled = serviceWith(OncePerTick('job'));
  const app = await start([Unscheduled]);
  const refusals: [RegExp, () => unknown][] = [
    [/URL/, () => startWith({ url: undefined })],
    [/url or backend, not both/, () => startWith({ url: 'memory:', backend: memory() })],
    [/drain/, () => startWith({ url: 'memory:', drain: 'soon' })],
    [/did you mean "timeout"/, () => Locked('a', { timeot: 1 } as never)],
    [/mode or limit/, () => Locked('a', { mode: 'shared', limit: 2 })],
    [/instance method/, () => Locked('a')({}, 'property', undefined)],
    [/instance that Nest has built/, () => new (serviceWith(Locked('a')))().call('', assert.fail)],
    [/needs @Cron or @Interval/, () => app.get(Unscheduled).call('', assert.fail)],
  ];
  for (const [message, call] of refusals)
    await assert.rejects(async () => call(), { code: 'INVALID', message });
  await app.close();
  await assert.rejects(start([serviceWith(Locked('a'))], { module: class {} }), /can't resolve dependencies/);
});
