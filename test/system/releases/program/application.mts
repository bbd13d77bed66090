// Written against release 1, with every option that it had. Do not adapt it to later releases.
import assert from 'node:assert/strict';
import {
  type AcquireOptions,
  connect,
  createLocks,
  type Held,
  type HeldGroup,
  type Holder,
  type ListedLock,
  type Lock,
  LockError,
  type LockErrorCode,
  type LockEvent,
  Locks,
  type Options,
  type RunResult,
  type Versioned,
} from 'holdfast';
import { type ConsumeCounts, consume, LATER, type RowSource, tableRows } from 'holdfast/consume';
import { memory } from 'holdfast/memory';
import { telemetry } from 'holdfast/otel';
import { checkFence, lockedTransaction, lockTransaction, tryLockTransaction } from 'holdfast/transaction';
import { type LockManager, webLocks } from 'holdfast/web-locks';

const events: LockEvent['type'][] = [];
const { signal } = new AbortController();
const wait = { timeout: '5s', signal };
const terms: AcquireOptions = { ...wait, permits: 1, lease: '1m', maxHold: '1h', note: 'why' };
const options: Required<Pick<Options, 'namespace' | 'owner' | 'lease' | 'margin' | 'poll' | 'onEvent'>> = {
  namespace: 'shop',
  owner: 'me',
  lease: 30_000,
  margin: '1s',
  poll: '50ms',
  onEvent: (event) => events.push(event.type),
};

const locks: Locks = await connect('memory:application', options);
const other = new Locks(memory({ name: 'application' }), options);
const span = { setAttribute() {}, addEvent() {}, setStatus() {}, end() {} };
const onEvent = telemetry({
  tracer: { startSpan: () => span },
  meter: { createCounter: () => ({ add() {} }), createHistogram: () => ({ record() {} }) },
  nameLabel: (name) => name,
});
await createLocks(memory({ url: 'memory:' }), { onEvent })
  .mutex('job')
  .run(() => {});
await other.ready();

const job: Lock = locks.mutex('job');
const held: Held = await job.acquire(terms);
const token: number = await held.fence();
await held.renew('2m');
assert.deepEqual(
  [held.name, held.mode, held.isHeld(), held.signal.aborted],
  ['job', 'exclusive', true, false],
);
assert.ok(token > 0 && held.expires instanceof Date);
assert.equal(await other.mutex('job').tryAcquire({ ...terms, timeout: 0 }), null);
const code: LockErrorCode = await other
  .mutex('job')
  .run((): LockErrorCode => 'INVALID', { timeout: 1 })
  .catch((error) => (error instanceof LockError ? error.code : 'INVALID'));
assert.equal(code, 'TIMEOUT');

const holders: Holder[] = (await other.inspect('job')).holders;
assert.deepEqual([holders[0].owner, holders[0].note], ['me', 'why']);
const listed: ListedLock[] = [];
for await (const lock of other.list({ prefix: 'j' })) listed.push(lock);
assert.equal(listed[0].name, 'job');

const id: string = held.detach();
await other.detached('job', id).renew('1m');
await other.detached('job', id).resume();
assert.equal(await locks.forceRelease('job', { killSession: true }), 1);

const once: RunResult<number> = await job.tryRun(() => 1, { ...terms, cooldown: '1h' });
assert.deepEqual(
  [once, await job.tryRun(() => 2, { cooldown: '1h' })],
  [{ ran: true, value: 1 }, { ran: false }],
);

const { read, upgradeable, write } = locks.readWrite('doc');
await upgradeable.run((reader) => reader.convert('exclusive', wait), terms);
const group: HeldGroup = await locks
  .all([read, locks.lock('tree', 'intent-shared'), locks.semaphore('slots', { limit: 2 })])
  .acquire(wait);
assert.deepEqual([group.holds.length, await write.tryAcquire(), await group.release()], [3, null, true]);

const election = locks.election('leader');
const lead = async (): Promise<void> => {
  assert.equal((await election.leader())?.note, 'here');
  for await (const leader of election.observe({ signal })) if (leader) break;
};
await election.lead(lead, { signal, lease: '1m', maxHold: '1h', note: 'here' });
await locks.rateLimiter('api', { limit: 2, per: '1h' }).take({ ...wait, permits: 2 });

const counter = locks.guarded<number>('counter');
const first: Versioned<number> = await counter.update(() => 1, { ...wait, ifVersion: 'none' });
await locks.mutex('counter').run((own) => counter.delete({ held: own, ifVersion: first.version }));
assert.equal((await counter.read()).value, undefined);

const manager: LockManager = webLocks(locks);
await manager.request('web', { mode: 'shared', signal }, async () => (await manager.query()).held);
await manager.request('web', { ifAvailable: true, steal: false }, (lock) => lock?.signal);

const rows: RowSource<{ id: number }, number> = {
  name: 'rows',
  next: ({ after }) => (after === undefined ? [1, 2] : []),
  mark: (id) => ({ id }),
};
const counts: ConsumeCounts = await consume(locks, rows, (row) => (row.id === 2 ? LATER : undefined), {
  concurrency: 2,
  signal,
  onProgress: ({ outcome }) => outcome,
});
assert.deepEqual(counts, { processed: 1, failed: 0, deferred: 1, lost: 0 });

// With no database, each of these gets as far as refusing the client.
const storage = { namespace: 'shop', table: 'fences', createSchema: false, url: 'mysql://127.0.0.1:1/app' };
const calls = [
  () => lockTransaction({}, ['a', 'b'], { ...wait, ...storage, mode: 'shared' }),
  () => tryLockTransaction({}, 'a', { ...wait, ...storage, mode: 'exclusive' }),
  () => checkFence({}, 'a', token, storage),
  () => lockedTransaction(job, {}, () => {}, { ...terms, isolation: 'serializable', readOnly: true }),
  () => tableRows({}, { table: 'jobs', idColumn: 'id', stateColumn: 'state', states: { failed: 3 } }),
];
for (const call of calls) {
  await assert.rejects(async () => call(), { code: 'INVALID', message: /^(?!.*unknown option)/ });
}

assert.ok(events.includes('acquired') && events.includes('released'));
await other[Symbol.asyncDispose]();
await locks.close({ grace: '1s' });
console.log('ok');
