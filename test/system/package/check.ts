// The package as users get it. It installs from the npm registry, so .ci/run runs it and `npm test` does not.
import assert from 'node:assert/strict';
import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, test } from 'node:test';
import { build } from 'esbuild';
import { entryPoints as allEntryPoints, manifest, tsc } from '../../../scripts/project.js';
import { startPostgres } from '../../support/servers/postgres.ts';
import { exec, tempFolder } from '../../support/servers/process.ts';
import { consumer, gitUrl, nodeOf, tarball } from './install.ts';

// This one imports its framework, so test/system/apps tests it.
const entryPoints = allEntryPoints.filter((name) => name !== 'holdfast/nestjs');

const packed = await tarball();
const installs = {
  'the tarball, with install scripts off': await consumer('--ignore-scripts', packed),
  'a git install': await consumer(await gitUrl()),
};
const nodes = new Map<number, string>();
for (const major of [20, 22, 24]) nodes.set(major, await nodeOf(major));

for (const [install, cwd] of Object.entries(installs)) {
  test(`${install} brings no driver`, () => {
    const drivers = Object.keys(manifest.peerDependencies);
    assert.deepEqual(
      drivers.filter((driver) => existsSync(join(cwd, 'node_modules', driver))),
      [],
    );
  });

  for (const [major, node] of nodes) {
    describe(`${install}, on Node ${major}`, () => {
      const options = { cwd, env: { PATH: `${dirname(node)}:/usr/bin:/bin`, HOME: cwd }, timeout: 60_000 };
      const passes = async (...args: string[]) => assert.equal(await exec(node, args, options), 'ok\n');
      const holdfast = (...args: string[]) => exec(join(cwd, 'node_modules/.bin/holdfast'), args, options);

      for (const how of ['import', 'require']) {
        test(`${how} of every entry point does nothing`, () => passes('inert.cjs', how, ...entryPoints));
        test(`${how} gives working locks in memory and on files`, () => passes('locks.cjs', how));
        test(`${how}: a missing driver gives the line to install it`, () =>
          passes('missing-driver.cjs', how));
      }
      test('the ESM and CommonJS copies agree', () => passes('two-copies.cjs', ...entryPoints));

      test('the command runs under a file lock', async () => {
        const run = ['run', 'job', '--url', `file://${tempFolder('locks')}`];
        assert.match(await holdfast('--version'), RegExp(manifest.version));
        assert.equal(await holdfast(...run, '--', 'printenv', 'HOLDFAST_NAME'), 'job\n');
        await assert.rejects(holdfast(...run, '--', 'sh', '-c', 'exit 7'), { code: 7 });
        const again = ['node_modules/.bin/holdfast', ...run, '--no-wait', '--', 'true'];
        await assert.rejects(holdfast(...run, '--', ...again), { code: 75 });
      });

      test("the command caches its compiled code in the user's folder, where Node can", async () => {
        const HOME = tempFolder('home');
        const dist = join(cwd, 'node_modules/holdfast/dist');
        const before = readdirSync(dist);
        const args = [
          join(dist, 'cli.cjs'),
          'run',
          'job',
          '--url',
          `file://${tempFolder('locks')}`,
          '--',
          'true',
        ];
        await exec(node, args, { ...options, env: { ...options.env, HOME } });
        // Node makes a folder for its version, and a file in it.
        const cached = readdirSync(HOME, { recursive: true }).filter((path) =>
          /holdfast\/.+\/./.test(`${path}`),
        );
        assert.equal(cached.length > 0, major >= 22);
        assert.deepEqual(readdirSync(dist), before);
      });

      test('the command names a missing driver', () =>
        assert.rejects(holdfast('run', 'job', '--url', 'postgres://127.0.0.1:1/db', '--', 'true'), {
          stderr: /npm install pg/,
        }));
    });
  }
}

for (const [module, moduleResolution] of [
  ['nodenext', 'nodenext'],
  ['preserve', 'bundler'],
]) {
  test(`the types compile under ${moduleResolution} with no Node types, DOM or esnext`, async () => {
    const [cwd] = Object.values(installs);
    const everything = entryPoints
      .map((name, index) => `export * as entry${index} from '${name}';\n`)
      .join('');
    for (const file of ['everything.mts', 'everything.cts']) writeFileSync(join(cwd, file), everything);
    const compilerOptions = {
      module,
      moduleResolution,
      types: [],
      lib: ['es2022'],
      strict: true,
      noEmit: true,
    };
    // One at a time and then together, since the two copies declare the same globals.
    for (const files of [
      ['everything.mts', 'typed.mts'],
      ['everything.cts'],
      ['everything.mts', 'everything.cts'],
    ]) {
      writeFileSync(join(cwd, 'tsconfig.json'), JSON.stringify({ compilerOptions, files }));
      assert.equal(await exec(process.execPath, [tsc], { cwd }).catch((error) => error.stdout || error), '');
    }
  });
}

test('a bundle made with only pg installed locks on PostgreSQL from an empty folder', async () => {
  await using server = await startPostgres();
  const project = await consumer('--ignore-scripts', packed, `pg@${manifest.devDependencies.pg}`);
  const cwd = tempFolder('empty');
  const { warnings } = await build({
    entryPoints: [join(project, 'bundled.mjs')],
    outfile: join(cwd, 'app.cjs'),
    bundle: true,
    platform: 'node',
  });
  assert.deepEqual(warnings, []);
  for (const node of nodes.values()) {
    assert.equal(await exec(node, ['app.cjs', server.url], { cwd, timeout: 60_000 }), 'ok\n');
  }
});
