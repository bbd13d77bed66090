import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { test } from 'node:test';
import { bin, Shell } from './shell.ts';

test('a run writes nothing into the installed package, and needs no home folder', async () => {
  const before = readdirSync(bin);
  const shell = new Shell();
  for (const HOME of [shell.folder, '/dev/null/missing', undefined]) {
    shell.env.HOME = HOME;
    assert.equal(await shell.output('run x -- echo ran'), 'ran\n');
  }
  assert.deepEqual(readdirSync(bin), before);
});
