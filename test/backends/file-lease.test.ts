import { readdir } from 'node:fs/promises';
import { conform } from '../support/conform.ts';
import { tempFolder } from './file/folder.ts';

const dir = tempFolder();

conform({
  name: 'files with leases',
  url: `file://${dir}?engine=lease`,
  engine: 'lease',
  capabilities: [
    'shared',
    'update',
    'intent',
    'convert',
    'semaphore',
    'fence',
    'detach',
    'inspect',
    'force-release',
    'store',
  ],
  expiryLagMs: 20,
  pushes: false,
  remains: () => readdir(dir, { recursive: true }),
});
