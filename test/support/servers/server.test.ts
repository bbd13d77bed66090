// Servers: redis

import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { createServer } from 'node:net';
import { createInterface } from 'node:readline';
import { test } from 'node:test';
import { freePort, HOST } from './ports.ts';
import { tempFolder, until } from './process.ts';
import { startRedis } from './redis.ts';
import { Server } from './server.ts';

test('a server and its data vanish with a test process that is killed, even while paused', async () => {
  const script = `
    const server = await (await import(${JSON.stringify(new URL('redis.ts', import.meta.url))})).startRedis();
    server.pause();
    console.log(JSON.stringify(server));
    process.stdin.resume();`;
  const child = spawn(process.execPath, ['--import', 'tsx', '--input-type=module', '--eval', script]);
  const [line] = await once(createInterface(child.stdout), 'line');
  const { port, folder } = JSON.parse(line);
  const takePort = async () => once((await listen(port)).close(), 'close');
  await assert.rejects(takePort, { code: 'EADDRINUSE' });

  child.kill('SIGKILL');
  await until('the port to be free', takePort);
  await until('the folder to go', () => !existsSync(folder));
});

test('a crashed server comes back on the same port and data', async () => {
  await using server = await startRedis({ args: ['--appendonly', 'yes'] });
  await server.command('SET', 'kept', 'yes');
  await server.kill();
  await assert.rejects(server.command('PING'));
  await server.start();
  assert.equal(await server.command('GET', 'kept'), 'yes');
});

test('a server that fails to start says why', async () => {
  const command = ['/bin/sh', '-c', 'echo bad option; exit 3'];
  const launch = { url: '', port: await freePort(), folder: tempFolder('sh'), command, ready: () => false };
  await assert.rejects(new Server(launch).start(), /sh did not start:\nbad option/);
});

async function listen(port: number) {
  const listener = createServer().listen(port, HOST);
  await once(listener, 'listening');
  return listener;
}
