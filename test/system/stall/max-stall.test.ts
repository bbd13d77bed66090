// Servers: redis

import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, type TestContext, test } from 'node:test';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { root } from '../../../scripts/project.js';
import { redis } from '../../../src/backends/redis/index.ts';
import { SharedLease } from '../../../src/core/stall/shared.ts';
import { connect, createLocks, type Options } from '../../../src/index.ts';
import { comesFree, fails, isBusy } from '../../../src/testing/rig/expect.ts';
import { tempFolder } from '../../support/servers/process.ts';
import { startRedis } from '../../support/servers/redis.ts';

/** The other thread has about two fifths of this for a renewal, even on a busy machine. */
const LEASE_MS = 4000;
/** Left out so that the bundles build quickly. */
const UNUSED_DRIVERS = ['@aws-sdk/*', '@azure/*', 'mongodb', 'mssql', 'mysql2', 'oracledb', 'pg', 'redis'];
const { url } = await startRedis();

function block(ms: number): void {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}

/** Two clients of one namespace. Only `ours` has the options. */
async function open(t: TestContext, options: Options) {
  const namespace = randomUUID();
  const [ours, theirs] = await Promise.all([
    connect(url, { namespace, lease: LEASE_MS, ...options }),
    connect(url, { namespace }),
  ]);
  t.after(() => Promise.all([ours.close(), theirs.close()]));
  return { ours, theirs };
}

test('every kind of hold outlasts a stall, and this thread can renew and convert afterwards', async (t) => {
  const { ours, theirs } = await open(t, { maxStall: '1m' });
  const reader = await ours.readWrite('doc').upgradeable.acquire();
  const permit = await ours.semaphore('slots', { limit: 1 }).acquire();
  const shortened = await ours.mutex('short').acquire({ lease: '1h' });
  await shortened.renew(LEASE_MS);
  const resumed = await ours.detached('job', (await ours.mutex('job').acquire()).detach()).resume();
  const detachedId = (await ours.mutex('left').acquire()).detach();
  block(2 * LEASE_MS);

  for (const held of [reader, permit, shortened, resumed]) {
    assert.ok(held.isHeld() && Number(held.expires) <= Date.now() + LEASE_MS);
  }
  await fails('LOST', theirs.detached('left', detachedId).renew());
  await isBusy(theirs.semaphore('slots', { limit: 1 }));
  // The server would ignore these if their numbers were below those that the other thread has used.
  await resumed.renew('1h');
  assert.ok(Number((await theirs.inspect('job')).holders[0].expires) > Date.now() + 3_000_000);
  await reader.convert('exclusive');
  await isBusy(theirs.readWrite('doc').read);
});

test('a process that hangs past maxStall loses the lock, and knows at once', async (t) => {
  const { ours, theirs } = await open(t, { maxStall: LEASE_MS / 2 });
  const held = await ours.mutex('x').acquire();
  block(2 * LEASE_MS);
  assert.equal(held.isHeld(), false);
  assert.match(held.signal.reason.message, /event loop was blocked for at least .*raise maxStall/);
  assert.deepEqual((await theirs.inspect('x')).holders, []);
});

test('a forced release that only the other thread has seen is a loss', async (t) => {
  const { ours, theirs } = await open(t, { maxStall: '1m', lease: '4s' });
  const held = await ours.mutex('x').acquire();
  await theirs.forceRelease('x');
  for (let waits = 0; held.isHeld() && waits < 100; waits++) block(100);
  assert.match(held.signal.reason.message, /no longer has it|by force/);
  await comesFree(theirs.mutex('x'));
});

test('without maxStall, the loss says how long the loop was blocked and names the option', async (t) => {
  const { ours } = await open(t, {});
  const { message } = await fails(
    'LOST',
    ours.mutex('x').run(() => block(LEASE_MS)),
  );
  assert.match(message, /event loop was blocked for at least [\d.]+m?s.*set maxStall/);
});

test("the other thread's renewal does not count once the length has changed", () => {
  const lease = SharedLease.create(1, 30_000, 0);
  lease.confirm(10);
  assert.equal(lease.extendedTo, 30_010);
  lease.resize(1000, () => 20);
  lease.confirm(19);
  assert.equal(lease.extendedTo, -Infinity);
  lease.confirm(21);
  assert.equal(lease.extendedTo, 1021);
});

test('what a thread cannot open is UNSUPPORTED, and a bad value is INVALID', async () => {
  const maxStall = '1m';
  assert.throws(() => createLocks(redis({ send: async () => {} }), { maxStall }), {
    code: 'UNSUPPORTED',
    message: /your own client/,
  });
  await fails('UNSUPPORTED', connect('memory:', { maxStall }));
  await fails('UNSUPPORTED', connect(`${url}?interop=redlock`, { maxStall }));
  const unknown = createLocks({ ...redis({ url }), name: 'custom' }, { maxStall });
  assert.match((await fails('UNSUPPORTED', unknown.mutex('x').acquire())).message, /only the built-in/);
  await unknown.close();
  for (const bad of [0, Infinity, 'long']) await fails('INVALID', connect(url, { maxStall: bad }));
});

test('without connect, the first acquisition waits for the thread', async () => {
  await using locks = createLocks(redis({ url }), { maxStall: '1m', lease: LEASE_MS });
  await locks.mutex(randomUUID()).run(() => block(1.5 * LEASE_MS));
});

describe('as a user runs it', { concurrency: 2 }, () => {
  const app = join(root, 'test/system/stall/app.mjs');
  const node = async (cwd: string, ...args: string[]) =>
    (await promisify(execFile)(process.execPath, args, { cwd, env: {}, timeout: 60_000 })).stdout.trim();

  async function bundle(name: string, options: object): Promise<{ folder: string; outfile: string }> {
    const folder = tempFolder('bundle');
    const outfile = join(folder, name);
    await build({
      entryPoints: [app],
      outfile,
      bundle: true,
      platform: 'node',
      external: UNUSED_DRIVERS,
      ...options,
    });
    return { folder, outfile };
  }

  test('ESM', async () => assert.equal(await node('/', app, url), 'held'));

  test('CommonJS', async () => {
    const script = readFileSync(app, 'utf8').replace(
      /import (.*) from .*/,
      "const $1 = require('holdfast');",
    );
    assert.equal(await node(root, '--eval', script, 'app', url), 'held');
  });

  test('an ESM bundle finds the driver beside it', async () => {
    const { folder, outfile } = await bundle('app.mjs', { format: 'esm', packages: 'external' });
    symlinkSync(join(root, 'node_modules'), join(folder, 'node_modules'));
    assert.equal(await node('/', outfile, url), 'held');
  });

  test('a driver that is only inside the bundle is UNSUPPORTED', async () => {
    const { folder, outfile } = await bundle('app.cjs', {});
    assert.match(
      await node(folder, outfile, url),
      /^UNSUPPORTED .*ioredis.* installed, even beside a bundle/,
    );
  });

  test('a bundle needs nothing installed where there is no driver', async () => {
    const { folder, outfile } = await bundle('app.cjs', {});
    assert.equal(await node(folder, outfile, `file://${folder}/locks?engine=lease`), 'held');
  });
});
