import assert from 'node:assert/strict';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { root } from '../../../scripts/project.js';
import type { Subject } from '../../../src/testing/index.ts';
import { startPostgres } from '../../support/servers/postgres.ts';
import { exec, tempFolder } from '../../support/servers/process.ts';
import { startRedis } from '../../support/servers/redis.ts';
import { LEASE, SESSION } from '../../support/traits.ts';
import { project } from './project.ts';

// Install scripts are off, so each program is taken from the package for this platform.
const { platform, arch } = process;
const RUNTIMES = {
  Bun: [`@oven/bun-${platform}-${arch.replace('arm64', 'aarch64')}/bin/bun`, '--no-install'],
  Deno: [`@deno/${platform}-${arch}${platform === 'linux' ? '-glibc' : ''}/deno`, 'run', '--allow-all'],
};

const [cwd, postgres, redis] = await Promise.all([
  project('jobs'),
  startPostgres({ settings: { max_connections: 600 } }),
  startRedis(),
]);
after(() => Promise.all([postgres, redis].map((server) => server[Symbol.asyncDispose]())));

const subjects = (): Subject[] => [
  {
    name: 'files',
    url: `file://${tempFolder('file')}`,
    engine: 'session',
    capabilities: [...SESSION, 'shared', 'update'],
    expires: false,
    shows: ['name', 'owner', 'note', 'since', 'waiters'],
  },
  { name: 'Redis', url: redis.url, engine: 'lease', capabilities: LEASE },
  {
    name: 'PostgreSQL',
    url: postgres.url,
    engine: 'session',
    capabilities: [...SESSION, 'shared', 'update'],
    shows: ['owner', 'waiters'],
  },
];

for (const [runtime, [path, ...flags]] of Object.entries(RUNTIMES)) {
  test(`${runtime} passes the conformance suite`, { concurrency: true }, async (t) => {
    const env = {
      PATH: process.env.PATH,
      HOME: tempFolder('home'),
      DENO_NO_UPDATE_CHECK: 1,
      DO_NOT_TRACK: 1,
      NO_COLOR: 1,
    };
    const conforms = async (subject: Subject) => {
      const args = [...flags, 'conformance.js', JSON.stringify(subject)];
      const running = exec(join(root, 'test/node_modules', path), args, { cwd, env, timeout: 150_000 });
      assert.match(await running.catch((error) => assert.fail(`${error.stdout}${error}`)), /^\d{2,} cases$/m);
    };
    await Promise.all(subjects().map((subject) => t.test(`on ${subject.name}`, () => conforms(subject))));
  });
}
