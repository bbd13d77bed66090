// A suite that passes everything proves nothing, so here it is shown back ends that are wrong.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { conformance } from '../../../src/testing/index.ts';

const module = fileURLToPath(new URL('flawed.ts', import.meta.url));

function runCase(flaw: string, wanted: string): Promise<void> {
  const cases = new Map<string, () => Promise<void>>();
  conformance(
    { name: flaw, url: `flawed:${flaw}`, module, engine: 'lease', capabilities: ['fence', 'store'] },
    { describe: (_, body) => body(), test: (title, body) => cases.set(title, body) },
  );
  return cases.get(wanted)();
}

const CAUGHT_BY = {
  'blind-write': 'Exclusion: a held name is refused until its release, and no other name is',
  'read-then-write': 'Rate limiter: a thousand simultaneous calls against a limit of ten admit ten',
  'own-counter': 'Fencing: tokens rise, although nothing is kept for a released name',
  'short-body': 'The store: a body of the largest size comes back exactly',
};

for (const [flaw, title] of Object.entries(CAUGHT_BY)) {
  test(`the suite catches a store with a ${flaw}`, async () => {
    await runCase('none', title);
    await assert.rejects(runCase(flaw, title), { code: 'ERR_ASSERTION' });
  });
}
