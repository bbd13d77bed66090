// Servers: postgres, redis

import { createRequire } from 'node:module';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { startPostgres } from '../../support/servers/postgres.ts';
import { exec, tempFolder } from '../../support/servers/process.ts';
import { startRedis } from '../../support/servers/redis.ts';

const [postgres, redis] = await Promise.all([startPostgres(), startRedis()]);
const files = `file://${tempFolder('locks')}`;
const urls = [redis.url, postgres.url, `${postgres.url}?engine=lease`, files, `${files}-leases?engine=lease`];

const config = {
  rootDir: fileURLToPath(new URL('.', import.meta.url)),
  testRegex: 'locks\\.cjs$',
  transform: {},
  cacheDirectory: tempFolder('jest'),
  watchman: false,
};

for (const when of ['before', 'after']) {
  test(`real back ends work with Jest's fake timers, installed ${when} the import`, async () => {
    const jest = createRequire(import.meta.url).resolve('jest/bin/jest');
    const env = {
      ...process.env,
      HOLDFAST: fileURLToPath(new URL('../../../dist/cjs/index.js', import.meta.url)),
      URLS: JSON.stringify(urls),
      WHEN: when,
    };
    await exec(process.execPath, [jest, '--runInBand', '--config', JSON.stringify(config)], { env });
  });
}
