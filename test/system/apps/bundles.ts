import assert from 'node:assert/strict';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { type BuildOptions, build } from 'esbuild';
import { root } from '../../../scripts/project.js';
import { tempFolder } from '../../support/servers/process.ts';
import { startRedis } from '../../support/servers/redis.ts';
import { firstExample } from './first-example.ts';
import { project, run, write } from './project.ts';

const BANNER = "import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);";
const CONNECT = `import { connect } from 'holdfast';
  connect(process.argv[2]).then((locks) => locks.close().then(() => console.log('ok')), (error) => console.log(error.message));`;

const [web, example] = await Promise.all([project('web'), firstExample()]);
after(() => example.close());

/** Bundles a program into an empty folder, and returns the arguments that run it there. */
async function bundle(contents: string, options: BuildOptions = {}, resolveDir = web) {
  const file = options.format === 'esm' ? 'app.mjs' : 'app.cjs';
  const outfile = options.outfile ?? join(tempFolder('empty'), file);
  const settings = { bundle: true, platform: 'node', logLevel: 'silent', outfile } as const;
  const { warnings } = await build({ stdin: { contents, resolveDir }, ...settings, ...options });
  assert.deepEqual(warnings, []);
  return (...args: string[]) => run(join(outfile, '..'), [outfile, ...args], example.env);
}

for (const minify of [false, true]) {
  test(`the first example runs as an esbuild bundle${minify ? ', minified' : ''}`, async () => {
    await example.isRunBy(await bundle(example.code, { format: 'esm', banner: { js: BANNER }, minify }));
  });
}

test('the first example runs as an esbuild bundle of the CommonJS build', async () => {
  const code = example.code.replace(/import (.*) from (.*);/, 'const $1 = require($2);');
  await example.isRunBy(await bundle(`(async () => { ${code} })();`, { minify: true }));
});

test('the first example runs as a minified webpack bundle', async () => {
  const folder = tempFolder('empty');
  write(web, { 'example.mjs': example.code });
  const warnings = await run(web, ['webpack.cjs', './example.mjs', folder]);
  // It warns of each optional package that is not installed, and must warn of nothing else.
  assert.equal(warnings.replace(/^Module not found: .*\n/gm, ''), '');
  await example.isRunBy(() => run(folder, ['main.js'], example.env));
});

test("an ES module bundle without esbuild's banner asks for it, unless node_modules has the driver", async () => {
  const away = await bundle(CONNECT, { format: 'esm' });
  assert.ok((await away(example.env.DATABASE_URL)).includes(`--banner:js="${BANNER}"`));
  const beside = await bundle(CONNECT, { format: 'esm', outfile: join(web, 'beside.mjs') });
  assert.equal(await beside(example.env.DATABASE_URL), 'ok\n');
});

test('a bundle that lacks a driver says how to get it in', async () => {
  const connect = await bundle(CONNECT, { external: ['pg'] });
  assert.match(
    await connect(example.env.DATABASE_URL),
    /not in this bundle.* npm install pg and build again/,
  );
  assert.match(await connect('mysql://127.0.0.1:1/db'), /not in this bundle.* npm install mysql2/);
  assert.match(await connect(`file://${tempFolder('locks')}`), /cannot be bundled.* npm install koffi/);
});

test('no driver breaks a build by being installed, and both Redis drivers work in a bundle', async () => {
  await using redis = await startRedis();
  const connect = await bundle(CONNECT, {}, root);
  for (const driver of ['ioredis', 'redis'])
    assert.equal(await connect(`${redis.url}?driver=${driver}`), 'ok\n');
});
