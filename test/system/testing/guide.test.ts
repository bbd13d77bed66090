// Servers: redis

// Runs the store, the application and the conformance test that CONTRIBUTING.md shows, against the built package.
import assert from 'node:assert/strict';
import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { transform } from 'esbuild';
import { codeBlocksIn, root } from '../../../scripts/project.js';
import { exec, tempFolder } from '../../support/servers/process.ts';
import { startRedis } from '../../support/servers/redis.ts';

const cwd = tempFolder('guide');
mkdirSync(join(cwd, 'node_modules'));
symlinkSync(root, join(cwd, 'node_modules/holdfast'));
symlinkSync(join(root, 'node_modules/ioredis'), join(cwd, 'node_modules/ioredis'));
writeFileSync(join(cwd, 'package.json'), '{ "type": "module" }\n');
for (const { name, code } of codeBlocksIn('CONTRIBUTING.md'))
  writeFileSync(join(cwd, `${name}.js`), (await transform(code, { loader: 'ts' })).code);

process.env.STORE_URL = `example://127.0.0.1:${(await startRedis()).port}?prefix=guide:`;

await import(join(cwd, 'store.test.js'));

test('the application takes a lock through connect, and exits', async () => {
  assert.match(await exec(process.execPath, ['app.js'], { cwd, timeout: 60_000 }), /^token \d+\n$/);
});
