import { capabilities } from '../engines/queue-kit.ts';
import { startEtcd } from '../servers/etcd.ts';
import { serverFor } from '../servers/server.ts';
import { conform } from '../support/conform.ts';

const { url, server } = await serverFor('etcd', startEtcd);
// Leases are whole seconds, and the server looks for expired ones twice a second.
const subject = {
  url,
  engine: 'queue',
  capabilities,
  leaseMs: 2000,
  expiryLagMs: 500,
  serverClock: false,
} as const;

conform({
  ...subject,
  name: 'etcd',
  ...(server && { remains: async () => Object.keys(await server.dump()), restart: () => server.restart() }),
});
