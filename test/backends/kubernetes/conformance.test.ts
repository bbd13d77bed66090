// Servers: kubernetes, etcd, openssl
import { conform } from '../../support/conform.ts';
import { startKubernetes } from '../../support/servers/kubernetes.ts';
import { serverFor } from '../../support/servers/server.ts';
import { LEASE } from '../../support/sql-subjects.ts';

const { url, server } = await serverFor('kubernetes', startKubernetes);

conform({
  name: 'Kubernetes',
  url,
  engine: 'lease',
  capabilities: LEASE,
  leaseMs: 3000,
  expiryLagMs: 2000,
  slow: true,
  maxRecordBytes: 240 * 1024,
  ...(server && {
    addresses: [new URL(server.endpoint).host],
    remains: async () => (await server.leases()).map(({ metadata }) => metadata.annotations['holdfast/key']),
  }),
});
