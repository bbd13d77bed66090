import { mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { pathToFileURL } from 'node:url';
import { conformance } from 'holdfast/testing';

const dir = mkdtempSync(join(tmpdir(), 'holdfast-'));

conformance(
  {
    name: 'files on Windows',
    url: pathToFileURL(dir).href,
    engine: 'session',
    capabilities: ['shared', 'update', 'semaphore', 'fence', 'native', 'inspect', 'force-release', 'store'],
    expires: false,
    pushes: false,
    slow: true,
    shows: ['name', 'owner', 'note', 'since', 'waiters'],
    nativeKey: (serial) => join(dir, `native-${serial}`),
  },
  { describe: (title, body) => describe(title, { concurrency: true }, body), test },
);
