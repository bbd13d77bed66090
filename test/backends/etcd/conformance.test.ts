// Servers: etcd

import { conform } from '../../support/conform.ts';
import { startEtcd } from '../../support/servers/etcd.ts';
import { serverFor } from '../../support/servers/server.ts';
import { QUEUE } from '../../support/traits.ts';

const { url, server } = await serverFor('etcd', startEtcd);
// Leases are whole seconds, and the server looks for expired ones twice a second.
const subject = {
  url,
  engine: 'queue',
  capabilities: QUEUE,
  leaseMs: 2000,
  expiryLagMs: 500,
  serverClock: false,
} as const;

conform({
  ...subject,
  name: 'etcd',
  ...(server && { remains: async () => Object.keys(await server.dump()), restart: () => server.restart() }),
});
