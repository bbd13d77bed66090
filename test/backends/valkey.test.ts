import { startValkey } from '../servers/redis.ts';
import { serverFor } from '../servers/server.ts';
import { conform } from '../support/conform.ts';
import { subject } from './redis/subject.ts';

const { url, server } = await serverFor('valkey', () => startValkey({ args: ['--appendonly', 'yes'] }));

conform({
  ...subject('Valkey', url.replace(/^redis/, 'valkey'), server && [server]),
  restart: server && (() => server.restart()),
});
