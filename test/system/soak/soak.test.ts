// Servers: redis

import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { readdir } from 'node:fs/promises';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { keysOn } from '../../backends/redis/subject.ts';
import { tempFolder } from '../../support/servers/process.ts';
import { startRedis } from '../../support/servers/redis.ts';
import { leaks, soak } from './soak.ts';

/** Enough that a leak of 100 bytes for each would show. */
const ACQUISITIONS = 20_000;

test('nothing piles up on the file engine', async () => {
  const dir = tempFolder('soak');
  const growth = await soak({ url: `file://${dir}`, remains: () => readdir(dir) }, ACQUISITIONS);
  assert.deepEqual(leaks(growth), [], JSON.stringify(growth));
});

test('nothing piles up on the lease engine', async () => {
  await using server = await startRedis();
  const growth = await soak({ url: server.url, remains: () => keysOn([server]) }, ACQUISITIONS);
  assert.deepEqual(leaks(growth), [], JSON.stringify(growth));
});

test('input far over each limit is refused in a line, under a cap on memory and time', async () => {
  const program = fileURLToPath(new URL('oversized.ts', import.meta.url));
  const flags = ['--import', 'tsx', '--max-old-space-size=96'];
  const { stdout } = await promisify(execFile)(process.execPath, [...flags, program], { timeout: 60_000 });
  const refusals = JSON.parse(stdout);
  assert.ok(refusals.length > 10);
  for (const { input, code, message } of refusals) {
    assert.equal(code, 'INVALID', input);
    assert.ok(message.length < 400 && message.includes(input), `${input}: ${message.slice(0, 500)}`);
  }
});
