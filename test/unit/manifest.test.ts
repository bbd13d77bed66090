// package.json is written by hand. These tests keep it in step with the list of back ends.
import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { filesIn, manifest, root } from '../../scripts/project.js';
import { MANIFEST } from '../../src/backends/manifest.ts';

const entryPoints = Object.entries<{ import: string; require: string }>(manifest.exports).filter(
  ([subpath]) => subpath !== './package.json',
);
const sorted = (names: Iterable<string>) => [...new Set(names)].sort();

test('every back end has a row in the manifest and an entry point', async () => {
  const names = sorted(MANIFEST.map(({ name }) => name));
  const folders = filesIn('src/backends').flatMap(
    (file) => /^src\/backends\/(\w+)\/index\.ts$/.exec(file)?.[1] ?? [],
  );
  assert.deepEqual(sorted(folders), names);
  for (const { name, load } of MANIFEST) {
    assert.equal(manifest.exports[`./${name}`]?.import, `./dist/esm/backends/${name}/index.js`);
    assert.equal(await load(), (await import(`../../src/backends/${name}/index.ts`))[name]);
  }
});

test('no two back ends have the same scheme', () => {
  const schemes = MANIFEST.flatMap((row) => row.schemes);
  assert.deepEqual(schemes.toSorted(), sorted(schemes));
});

test('every entry point has a source file, both builds, and types for older resolvers', () => {
  const types = {};
  for (const [subpath, paths] of entryPoints) {
    assert.ok(existsSync(join(root, paths.import.replace('dist/esm', 'src').replace(/js$/, 'ts'))), subpath);
    assert.equal(paths.require, paths.import.replace('/esm/', '/cjs/'));
    if (subpath !== '.') types[subpath.slice(2)] = [paths.require.replace(/js$/, 'd.ts')];
  }
  assert.deepEqual(manifest.typesVersions['*'], types);
});

test("the peer dependencies are the drivers and the integrations' frameworks, and all are optional", () => {
  const peers = Object.keys(manifest.peerDependencies);
  assert.deepEqual(
    sorted(peers.filter((peer) => !/^@(opentelemetry|nestjs)\//.test(peer))),
    sorted(MANIFEST.flatMap(({ drivers }) => drivers)),
  );
  // npm refuses to install beside a peer that is out of range, even one that would never be loaded.
  assert.deepEqual(sorted(Object.values(manifest.peerDependencies)), ['*']);
  assert.deepEqual(
    manifest.peerDependenciesMeta,
    Object.fromEntries(peers.map((peer) => [peer, { optional: true }])),
  );
});
