import assert from 'node:assert/strict';
import { cpSync, mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { root } from '../../../scripts/project.js';
import { exec, tempFolder } from '../../support/servers/process.ts';

const CASE = 'Exclusion: two processes exclude each other';

const cwd = tempFolder('author');
cpSync(join(root, 'test/system/testing/author'), cwd, { recursive: true });
mkdirSync(join(cwd, 'node_modules'));
symlinkSync(root, join(cwd, 'node_modules/holdfast'));

for (const how of ['import', 'require']) {
  test(`the built suite starts its worker process under ${how}, with no loader`, async () => {
    const url = `file://${tempFolder('locks')}?engine=lease`;
    assert.equal(await exec(process.execPath, ['suite.cjs', how, url, CASE], { cwd }), `${CASE}\n`);
  });
}
