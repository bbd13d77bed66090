import { queryPostgres, startPostgres } from '../servers/postgres.ts';
import { serverFor } from '../servers/server.ts';
import { conform } from '../support/conform.ts';

const { url, server } = await serverFor('postgres', () =>
  startPostgres({ settings: { max_connections: 300 } }),
);

conform({
  name: 'postgres',
  url,
  engine: 'session',
  capabilities: ['shared', 'update', 'semaphore', 'fence', 'native', 'inspect', 'force-release', 'store'],
  shows: ['owner', 'waiters'],
  nativeKey: (serial) => (serial % 2 ? BigInt(-serial) : [-serial, serial]),
  remains: async () => (await queryPostgres(url, 'SELECT id FROM holdfast_locks')).map(({ id }) => id),
  restart: server && (() => server.kill().then(() => server.start())),
});
