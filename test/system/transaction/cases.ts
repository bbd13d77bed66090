import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { type TestContext, test } from 'node:test';
import { checkFence, lockTransaction, tryLockTransaction } from '../../../src/transaction/index.ts';

/** An open transaction on a connection of its own. */
export interface Open {
  tx: object;
  commit(): Promise<unknown>;
  rollback(): Promise<unknown>;
  /** Fails unless the transaction is still open and can run a statement. */
  check(): Promise<unknown>;
  /** Resolves once the server shows this transaction waiting for a lock. */
  blocked(): Promise<unknown>;
}

export interface Server {
  /** The transaction is ended with the test. */
  begin(t: TestContext): Promise<Open>;
  /** Whether a call that fails keeps the names that it had already taken. */
  keepsPartial?: boolean;
  /** `false` on a simulator that has no row locks. */
  fences?: boolean;
}

/** What transaction locks and fences do on every server. */
export function lockCases({ begin, keepsPartial, fences = true }: Server): void {
  const three = (t: TestContext) => Promise.all([begin(t), begin(t), begin(t)]);

  for (const end of ['commit', 'rollback'] as const) {
    test(`a lock excludes others until ${end}, and then each waiter gets it`, async (t) => {
      const [a, b, c] = await three(t);
      const name = randomUUID();
      await lockTransaction(a.tx, name);
      assert.equal(await tryLockTransaction(b.tx, name), false);
      let inside = 0;
      const waiters = [b, c].map(async (waiter) => {
        await lockTransaction(waiter.tx, name);
        assert.equal(++inside, 1);
        await waiter.check();
        inside--;
        await waiter[end]();
      });
      await Promise.all([b.blocked(), c.blocked()]);
      await a[end]();
      await Promise.all(waiters);
    });
  }

  test('readers share a new name, and exclude a writer', async (t) => {
    const [a, b, c] = await three(t);
    const name = randomUUID();
    await lockTransaction(a.tx, name, { mode: 'shared' });
    assert.equal(await tryLockTransaction(b.tx, name, { mode: 'shared' }), true);
    assert.equal(await tryLockTransaction(c.tx, name), false);
    await Promise.all([a.commit(), b.commit()]);
    assert.equal(await tryLockTransaction(c.tx, name), true);
    assert.equal(await tryLockTransaction((await begin(t)).tx, name, { mode: 'shared' }), false);
  });

  test('a transaction can take its own lock again, and strengthen it', async (t) => {
    const [a, b] = await three(t);
    const name = randomUUID();
    for (const mode of ['shared', 'exclusive', 'shared'] as const)
      assert.equal(await tryLockTransaction(a.tx, [name, name], { mode }), true);
    assert.equal(await tryLockTransaction(b.tx, name, { mode: 'shared' }), false);
  });

  test('names and namespaces are exact', async (t) => {
    const [a, b] = await three(t);
    const namespace = randomUUID();
    const long = 'é'.repeat(511);
    await lockTransaction(a.tx, ['job', `${long}a`, "'; --$$?\0"], { namespace });
    assert.equal(await tryLockTransaction(b.tx, ['Job', 'job ', 'jöb', `${long}b`], { namespace }), true);
    assert.equal(await tryLockTransaction(b.tx, 'job', { namespace: `${namespace}2` }), true);
    assert.equal(await tryLockTransaction(b.tx, "'; --$$?\0", { namespace }), false);
  });

  test('a timeout leaves the transaction usable, with its earlier locks', async (t) => {
    const [a, b] = await three(t);
    const [name, earlier] = [randomUUID(), randomUUID()];
    await lockTransaction(a.tx, name);
    await lockTransaction(b.tx, earlier);
    const startMs = performance.now();
    await assert.rejects(lockTransaction(b.tx, name, { timeout: '150ms' }), { code: 'TIMEOUT' });
    assert.ok(performance.now() - startMs >= 150);
    await assert.rejects(lockTransaction(b.tx, [name, earlier], { timeout: 0 }), { code: 'TIMEOUT' });
    assert.equal(await tryLockTransaction(b.tx, name, { timeout: 20 }), false);
    await b.check();
    assert.equal(await tryLockTransaction(a.tx, earlier), false);
  });

  test('an abort rejects with its reason, and leaves the transaction usable and not waiting', async (t) => {
    const [a, b, c] = await three(t);
    const name = randomUUID();
    await lockTransaction(a.tx, name);
    const controller = new AbortController();
    const reason = new Error('enough');
    const options = { signal: controller.signal };
    const refused = assert.rejects(lockTransaction(b.tx, name, options), (error) => error === reason);
    await b.blocked();
    controller.abort(reason);
    await refused;
    await b.check();
    await a.commit();
    await assert.rejects(lockTransaction(b.tx, name, options), (error) => error === reason);
    assert.equal(await tryLockTransaction(c.tx, name), true);
  });

  test('several names are taken in one order, however they are given', async (t) => {
    const [a, b, c] = await three(t);
    const names = Array.from({ length: 4 }, () => randomUUID());
    // Taken as given, each waiter would get its first name and then want the other's.
    await lockTransaction(a.tx, names.slice(1, 3));
    const forwards = lockTransaction(b.tx, names).then(b.commit);
    const backwards = lockTransaction(c.tx, names.toReversed()).then(c.commit);
    await Promise.all([b.blocked(), c.blocked()]);
    await a.commit();
    await Promise.all([forwards, backwards]);
  });

  if (!keepsPartial) {
    test('a call that fails keeps none of its names', async (t) => {
      const [a, b, c] = await three(t);
      const [busy, ...free] = Array.from({ length: 12 }, () => randomUUID());
      await lockTransaction(a.tx, busy);
      assert.equal(await tryLockTransaction(b.tx, [...free, busy]), false);
      assert.equal(await tryLockTransaction(c.tx, free), true);
    });
  }

  test('calls made at once on one transaction each get their own answer', async (t) => {
    const [a, b] = await three(t);
    const names = Array.from({ length: 4 }, () => randomUUID());
    await lockTransaction(a.tx, [names[0], names[2]]);
    const answers = await Promise.all(names.map((name) => tryLockTransaction(b.tx, name)));
    assert.deepEqual(answers, [false, true, false, true]);
  });

  test('a deadlock fails one side with DEADLOCK', async (t) => {
    const [a, b] = await three(t);
    const [x, y] = [randomUUID(), randomUUID()];
    await Promise.all([lockTransaction(a.tx, x), lockTransaction(b.tx, y)]);
    const cross = (side: Open, name: string) =>
      lockTransaction(side.tx, name).then(
        () => 'granted',
        (error) => side.rollback().then(() => error.code),
      );
    assert.deepEqual((await Promise.all([cross(a, y), cross(b, x)])).sort(), ['DEADLOCK', 'granted']);
  });

  if (!fences) return;

  test('a fence admits equal and greater tokens, and forgets one that was rolled back', async (t) => {
    const [a, b, c] = await three(t);
    const name = randomUUID();
    const token = Number.MAX_SAFE_INTEGER - 1;
    await checkFence(a.tx, name, token);
    await a.commit();
    await checkFence(b.tx, name, token + 1);
    await b.rollback();
    await checkFence(c.tx, name, token);
    await assert.rejects(checkFence(c.tx, name, token - 1), { code: 'STALE' });
    await checkFence(c.tx, name, 1, { namespace: 'other' });
    await c.check();
  });

  test('an older token waits for a newer one to commit, and is then stale', async (t) => {
    const [a, b] = await three(t);
    const name = randomUUID();
    await checkFence(a.tx, name, 2);
    const refused = assert.rejects(checkFence(b.tx, name, 1), { code: 'STALE' });
    await b.blocked();
    await a.commit();
    await refused;
  });

  test('transactions that all find the table of fences missing all succeed', async (t) => {
    const table = `Fences \`]'$$ ${randomUUID().slice(0, 8)}`;
    const first = async (open: Open, index: number) => {
      await checkFence(open.tx, `name ${index}`, 5, { table });
      await open.commit();
    };
    await Promise.all((await three(t)).map(first));
    await assert.rejects(checkFence((await begin(t)).tx, 'name 1', 4, { table }), { code: 'STALE' });
  });
}
