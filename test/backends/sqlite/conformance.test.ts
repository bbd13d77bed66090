import { join } from 'node:path';
import { conform } from '../../support/conform.ts';
import { tempFolder } from '../../support/servers/process.ts';
import { LEASE } from '../../support/traits.ts';
import { keysIn } from './support.ts';

const file = join(tempFolder('sqlite'), 'app.db');

conform({
  name: 'SQLite on libsql',
  url: `sqlite://${file}?driver=libsql`,
  engine: 'lease',
  capabilities: LEASE,
  pushes: false,
  remains: () => keysIn(file),
});
