// Servers: postgres

import assert from 'node:assert/strict';
import { describe, it } from 'node:test';
import { fileURLToPath } from 'node:url';
import { startPostgres } from '../../support/servers/postgres.ts';
import { PAUSE, queued, Run, Shell, SIDE_BY_SIDE } from '../cli/shell.ts';
import { open, withParams } from './contest.ts';

const { url } = await startPostgres();
const bare = new Shell();
const shell = new Shell();
Object.assign(shell.env, { PG_CONNECTION_STRING: url, HOLDFAST_NAMESPACE: 'not for withlock' });
const real = fileURLToPath(
  new URL('../../node_modules/advisory-lock/build/bin/withlock.js', import.meta.url),
);
const original = (from: Shell, ...args: string[]) =>
  new Run(process.execPath, [real, ...args], from.folder, from.env);
const ours = (from: Shell, ...args: string[]) => from.start('withlock', ...args);

describe('holdfast withlock', SIDE_BY_SIDE, () => {
  for (const args of [
    ['a', '--db', url, '--', 'sh', '-c', 'echo out; echo err >&2; exit 7'],
    [`--db=${url}`, 'b', '--', 'true'],
    ['--', 'true'],
    ['a', 'b', 'c', '--', 'true'],
    ['a', '--'],
    ['a', '--', 'true'],
  ]) {
    it(`answers as the original does to ${args.join(' ').replace(url, 'URL')}`, async () =>
      assert.deepEqual(await ours(bare, ...args).done, await original(bare, ...args).done));
  }

  for (const [name, first, second] of [
    ['before the original', ours, original],
    ['after the original', original, ours],
  ] as const) {
    it(`takes its turn ${name}`, async (t) => {
      const holder = first(shell, name, '--', 'sh', '-c', PAUSE);
      await holder.prints(/^ready/m);
      const waiter = second(shell, name, '--', 'true');
      await queued(await open(t, withParams(url, 'interop=advisory-lock')), name);
      assert.equal(waiter.stdout, '');
      await holder.resume();
      assert.equal((await waiter.done).status, 0);
    });
  }

  it('takes a numeric name as text, and exits 76 if the lock is lost', async (t) => {
    const holder = ours(shell, '42', '--', 'sh', '-c', PAUSE);
    await holder.prints(/^ready/m);
    const locks = await open(t, withParams(url, 'interop=advisory-lock'));
    assert.equal(await locks.forceRelease('42', { killSession: true }), 1);
    assert.equal((await holder.done).status, 76);
  });

  it('does not exit 0 when a signal kills the command', async () =>
    assert.equal((await ours(shell, 'killed', '--', 'sh', '-c', 'kill -KILL $$').done).status, 137));

  it('says that it ignores an unknown option', async () => {
    const { status, stderr } = await shell.run('withlock --timeout 5 flags -- true');
    assert.deepEqual([status, stderr], [0, 'holdfast: ignoring the unknown option "--timeout"\n']);
  });

  it('exits 1 if it cannot connect, or cannot start the command', async () => {
    await shell.fails(1, /missing/, `withlock a --db ${url}missing -- true`);
    const { status, stderr } = await shell.run('withlock absent -- no-such-command');
    assert.deepEqual([status, stderr], [1, 'holdfast: cannot run "no-such-command": not found\n']);
  });
});
