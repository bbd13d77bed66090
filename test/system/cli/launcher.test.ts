import assert from 'node:assert/strict';
import { readdirSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { bin, Shell } from './shell.ts';

const caches = () => readdirSync(bin).filter((name) => name.includes('.cache'));

test('the first runs leave one compile cache, later ones use it, and a bad one is replaced', async () => {
  const shell = new Shell();
  await Promise.all([1, 2, 3].map(() => shell.output('run x -- true')));
  assert.equal(caches().length, 1);
  const cache = join(bin, caches()[0]);
  const { ino } = statSync(cache);
  assert.equal(await shell.output('run x -- echo warm'), 'warm\n');
  assert.equal(statSync(cache).ino, ino);

  writeFileSync(cache, 'not a cache');
  assert.equal(await shell.output('run x -- echo cold'), 'cold\n');
  assert.ok(statSync(cache).size > 1000);
});
