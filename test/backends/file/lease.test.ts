import { conform } from '../../support/conform.ts';
import { listing } from '../../support/listing.ts';
import { tempFolder } from '../../support/servers/process.ts';
import { LEASE } from '../../support/traits.ts';

const dir = tempFolder('file');

conform({
  name: 'files with leases',
  url: `file://${dir}?engine=lease`,
  engine: 'lease',
  capabilities: LEASE,
  expiryLagMs: 20,
  pushes: false,
  remains: () => listing(dir),
});
