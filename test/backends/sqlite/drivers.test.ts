// Servers: node24

import assert from 'node:assert/strict';
import { cpSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { root } from '../../../scripts/project.js';
import { connect } from '../../../src/index.ts';
import { exec, tempFolder } from '../../support/servers/process.ts';
import { program } from '../../support/servers/programs.ts';

const node24 = [await program('node24'), '--no-warnings'];
const bunPackage = `@oven/bun-${process.platform}-${process.arch.replace('arm64', 'aarch64')}`;
const RUNTIMES = {
  libsql: [process.execPath],
  'node:sqlite': node24,
  'better-sqlite3': node24,
  'bun:sqlite': [createRequire(import.meta.url).resolve(`${bunPackage}/bin/bun`), '--no-install'],
};
const PACKAGES = { libsql: 'node_modules', 'better-sqlite3': 'test/node_modules' };

// An application with its own copy of the build, so that the tests decide which drivers it can find.
const project = tempFolder('sqlite');
const modules = join(project, 'node_modules');
for (const path of ['package.json', 'dist/esm']) {
  const filter = (file: string) => !file.endsWith('.d.ts');
  cpSync(join(root, path), join(modules, 'holdfast', path), { recursive: true, filter });
}
cpSync(new URL('application.mjs', import.meta.url), join(project, 'application.mjs'));
symlinkSync(join(root, 'node_modules/@noble'), join(modules, '@noble'));

function install(...names: string[]): void {
  for (const name of Object.keys(PACKAGES)) rmSync(join(modules, name), { force: true });
  for (const name of names) symlinkSync(join(root, PACKAGES[name], name), join(modules, name));
}

const newFile = () => join(tempFolder('sqlite'), 'app.db');

function run(name: string, driver: string, file = newFile(), [runtime, ...flags] = RUNTIMES[driver]) {
  const options = { cwd: project, timeout: 60_000, env: { ...process.env, DO_NOT_TRACK: '1' } };
  return exec(runtime, [...flags, 'application.mjs', name, driver, file], options);
}

test('a URL is opened by the only driver there is, and never by one of two', async () => {
  const guess = (runtime: string[]) => run('guess', '', newFile(), runtime);
  const withoutBuiltIn = [...node24, '--no-experimental-sqlite'];
  install();
  assert.equal(await guess(node24), '');
  assert.equal(await guess(RUNTIMES['bun:sqlite']), '');
  assert.match(await guess(withoutBuiltIn), /^UNAVAILABLE .*npm install libsql/);
  install('better-sqlite3');
  assert.equal(await guess(withoutBuiltIn), '');
  assert.match(await guess(node24), /^INVALID .*\?driver=node:sqlite or \?driver=better-sqlite3$/m);
  install('better-sqlite3', 'libsql');
  assert.match(await guess(withoutBuiltIn), /^INVALID .*\?driver=better-sqlite3 or \?driver=libsql$/m);
});

for (const driver of Object.keys(RUNTIMES)) {
  describe(driver, () => {
    test.before(() => install('better-sqlite3', 'libsql'));

    test("a busy database is waited out on a timer, and the user's settings stay", async () => {
      assert.equal(await run('busy', driver), '');
    });

    test("a lock waits for the user's transaction, and is not rolled back with it", async () => {
      assert.equal(await run('transaction', driver), '');
    });

    test('rows are consumed, and writes are fenced', async () => {
      assert.equal(await run('tables', driver), '');
    });

    test('a read-only or closed database is refused with the remedy', async () => {
      assert.equal(await run('refusals', driver), '');
    });
  });
}

test('processes on all four drivers exclude each other, and share one order of tokens', async () => {
  install('better-sqlite3', 'libsql');
  const file = newFile();
  writeFileSync(`${file}.tokens`, '');
  await Promise.all(Object.keys(RUNTIMES).map((driver) => run('append', driver, file)));
  const tokens = readFileSync(`${file}.tokens`, 'utf8').trim().split(' ').map(Number);
  assert.equal(tokens.length, 100);
  assert.ok(tokens.every((token, index) => index === 0 || token > tokens[index - 1]));
});

test("a killed holder's lock passes on, with a greater token", async () => {
  const file = newFile();
  await assert.rejects(run('crash', 'node:sqlite', file), { signal: 'SIGKILL' });
  await using locks = await connect(`sqlite://${file}?driver=libsql`);
  const token = await locks.mutex('a').run((held) => held.fence());
  assert.ok(token > Number(readFileSync(`${file}.token`, 'utf8')));
});
