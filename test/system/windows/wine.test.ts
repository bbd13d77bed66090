// Servers: wine
import assert from 'node:assert/strict';
import { cpSync } from 'node:fs';
import { test } from 'node:test';
import { windowsProject } from '../../support/servers/wine.ts';

const project = await windowsProject();
cpSync(new URL('project', import.meta.url), project.folder, { recursive: true });

for (const file of ['locks.ts', 'command.ts', 'conformance.ts']) {
  test(`project/${file} passes on Node for Windows, under Wine`, async () => {
    const { status, output } = await project.node('--test-reporter=spec', file);
    assert.equal(status, 0, output);
    assert.match(output, /^ℹ pass [1-9]/m);
  });
}
