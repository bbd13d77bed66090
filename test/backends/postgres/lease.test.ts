// Servers: postgres

import { conform } from '../../support/conform.ts';
import { withParams } from '../../support/sql-subjects.ts';
import { LEASE } from '../../support/traits.ts';
import { postgresSubject } from './support.ts';

const subject = await postgresSubject();

conform({
  ...subject,
  name: 'postgres with leases',
  url: withParams(subject.url, 'engine=lease'),
  engine: 'lease',
  capabilities: LEASE,
});
