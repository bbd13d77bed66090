import { tempFolder } from '../servers/process.ts';
import { conform } from '../support/conform.ts';
import { listing } from '../support/listing.ts';

const dir = tempFolder('file');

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
  remains: () => listing(dir),
});
