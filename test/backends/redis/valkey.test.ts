// Servers: valkey

import { conform } from '../../support/conform.ts';
import { startValkey } from '../../support/servers/redis.ts';
import { serverFor } from '../../support/servers/server.ts';
import { subject } from './subject.ts';

const { url, server } = await serverFor('valkey', () => startValkey({ args: ['--appendonly', 'yes'] }));

conform({
  ...subject('Valkey', url.replace(/^redis/, 'valkey'), server && [server]),
  restart: server && (() => server.restart()),
});
