import assert from 'node:assert/strict';
import { renameSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { exec, tempFolder } from '../../support/servers/process.ts';
import { startRedis } from '../../support/servers/redis.ts';
import { npm, tarball } from '../package/install.ts';
import { project, run, write } from './project.ts';

/** Each driver is refused before it connects, so none of these addresses is dialled. */
const OLD_DRIVERS = [
  { name: 'redis', version: '4.7.1', needed: '5', url: 'redis://127.0.0.1:1?driver=redis' },
  { name: 'ioredis', version: '4.28.5', needed: '5', url: 'redis://127.0.0.1:1' },
  { name: 'pg', version: '8.7.3', needed: '8.8', url: 'postgres://127.0.0.1:1/db' },
  { name: 'mysql2', version: '2.3.3', needed: '3', url: 'mysql://127.0.0.1:1/db' },
  { name: 'mongodb', version: '3.7.4', needed: '5', url: 'mongodb://127.0.0.1:1/db' },
];
const RUN_ON_POSTGRES = ['run', 'job', '--url', 'postgres://127.0.0.1:1/db', '--', 'true'];

const CONNECT = `require('holdfast').connect(process.argv[2]).then(
  (locks) => locks.close().then(() => console.log('ok')),
  (error) => console.log(error.code, error.message),
);`;

test('it installs beside old drivers, and refuses each only when it is used', async () => {
  const cwd = await project('old-drivers');
  write(cwd, { 'connect.cjs': CONNECT });

  assert.equal(await run(cwd, ['connect.cjs', `file://${tempFolder('locks')}`]), 'ok\n');
  for (const { name, version, needed, url } of OLD_DRIVERS) {
    assert.equal(
      await run(cwd, ['connect.cjs', url]),
      `UNSUPPORTED ${name} ${version} is too old: holdfast needs ${name} ${needed} or later (npm install ${name}@latest)\n`,
    );
  }
  await assert.rejects(exec(join(cwd, 'node_modules/.bin/holdfast'), RUN_ON_POSTGRES), {
    stderr: /needs pg 8\.8 or later/,
  });

  // With one of Redis's two drivers new enough, the old one is passed over.
  await using redis = await startRedis();
  renameSync(join(cwd, 'node_modules/redis'), join(cwd, 'node_modules/redis4'));
  renameSync(join(cwd, 'node_modules/redis5'), join(cwd, 'node_modules/redis'));
  assert.equal(await run(cwd, ['connect.cjs', redis.url]), 'ok\n');
});

test('a global install asks for a global driver', async () => {
  const prefix = tempFolder('global');
  await npm(
    prefix,
    'install',
    '--global',
    '--prefix',
    prefix,
    '--ignore-scripts',
    '--prefer-offline',
    await tarball(),
  );
  await assert.rejects(exec(join(prefix, 'bin/holdfast'), RUN_ON_POSTGRES), {
    stderr: /installed globally, so run npm install --global pg/,
  });
});
