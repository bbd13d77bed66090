import assert from 'node:assert/strict';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { exec } from '../../support/servers/process.ts';

test("lockedTransaction's callback gets each library's own type of transaction", async () => {
  const cwd = fileURLToPath(new URL('../../..', import.meta.url));
  const flags = '--ignoreConfig --noEmit --strict --skipLibCheck --allowImportingTsExtensions --types node';
  const args = `${flags} --module nodenext --target esnext test/system/transaction/inferred.ts`.split(' ');
  assert.equal(
    await exec('node_modules/.bin/tsc', args, { cwd }).catch((error) => error.stdout || error),
    '',
  );
});
