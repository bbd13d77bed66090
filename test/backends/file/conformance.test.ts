import { join } from 'node:path';
import { conform } from '../../support/conform.ts';
import { listing } from '../../support/listing.ts';
import { tempFolder } from '../../support/servers/process.ts';

const dir = tempFolder('file');

conform({
  name: 'files',
  url: `file://${dir}`,
  engine: 'session',
  capabilities: ['shared', 'update', 'semaphore', 'fence', 'native', 'inspect', 'force-release', 'store'],
  expires: false,
  shows: ['name', 'owner', 'note', 'since', 'waiters'],
  nativeKey: (serial) => join(dir, `native-${serial}`),
  remains: () => listing(dir),
});
