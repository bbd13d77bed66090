import assert from 'node:assert/strict';
import { AsyncLocalStorage } from 'node:async_hooks';
import { test } from 'node:test';
import { Clock } from '../../../src/util/clock.ts';
import { keepAlive } from '../../../src/util/keep-alive.ts';
import { TimerHeap } from '../../../src/util/timer-heap.ts';
import { Random } from '../../support/random.ts';

test('alarms fire in order of time, and cancelled ones never', async () => {
  for (let seed = 1; seed <= 50; seed++) {
    const random = new Random(seed);
    const timetable = new TimerHeap(() => 1000);
    const fired = [];
    const standing = [];
    for (let step = 0; step < 300; step++) {
      const timeMs = random.between(0, 999);
      standing.push({ timeMs, cancel: timetable.at(timeMs, () => fired.push(timeMs)) });
      if (random.chance(0.4))
        standing.splice(Math.floor(random.between(0, standing.length - 1)), 1)[0].cancel();
    }
    await keepAlive.during(new Promise((resolve) => timetable.at(1000, () => resolve(true))));
    const expected = standing.map(({ timeMs }) => timeMs).sort((a, b) => a - b);
    assert.deepEqual(fired, expected, `seed ${seed}`);
  }
});

test('an alarm can be cancelled by one that is due with it', async () => {
  const timetable = new TimerHeap(() => 10);
  const fired = [];
  timetable.at(1, () => cancel());
  const cancel = timetable.at(2, () => fired.push('cancelled'));
  await keepAlive.during(new Promise((resolve) => timetable.at(3, () => resolve(fired.push('last')))));
  assert.deepEqual(fired, ['last']);
});

test('an alarm never fires early, and one that is far off does not hide a nearer one', async () => {
  const clock = new Clock();
  const cancel = clock.after(2 ** 40, () => assert.fail('a timer overflowed'));
  const dueAt = clock.now() + 20.5;
  const firedAt = await keepAlive.during(
    new Promise<number>((resolve) => clock.at(dueAt, () => resolve(clock.now()))),
  );
  cancel();
  assert.ok(firedAt >= dueAt);
});

test("a test's fake timers do not stop a real back end's", async (t) => {
  t.mock.timers.enable({ apis: ['setTimeout', 'setInterval', 'Date'] });
  const clock = new Clock();
  const startedAt = clock.now();
  await keepAlive.during(clock.sleep(5));
  assert.ok(clock.now() - startedAt >= 5);
});

test("an alarm does not run in another caller's async context", async () => {
  const [clock, tenant] = [new Clock(), new AsyncLocalStorage()];
  tenant.run('first', () => clock.after(1, () => {}));
  const seen = new Promise((resolve) => clock.after(5, () => resolve(tenant.getStore())));
  assert.equal(await keepAlive.during(seen), undefined);
});
