// Servers: postgres

import { conform } from '../../support/conform.ts';
import { SESSION } from '../../support/traits.ts';
import { postgresSubject } from './support.ts';

conform({
  ...(await postgresSubject()),
  name: 'postgres',
  engine: 'session',
  capabilities: [...SESSION, 'shared', 'update'],
  shows: ['owner', 'waiters'],
  nativeKey: (serial) => (serial % 2 ? BigInt(-serial) : [-serial, serial]),
});
