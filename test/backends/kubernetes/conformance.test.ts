// Servers: kubernetes, etcd, openssl
import { conform } from '../../support/conform.ts';
import { startKubernetes } from '../../support/servers/kubernetes.ts';
import { serverFor } from '../../support/servers/server.ts';
import { COARSE_STORE } from '../../support/traits.ts';

const { url, server } = await serverFor('kubernetes', startKubernetes);

conform({
  name: 'Kubernetes',
  url,
  ...COARSE_STORE,
  maxRecordBytes: 240 * 1024,
  ...(server && {
    addresses: [new URL(server.endpoint).host],
    remains: async () => (await server.leases()).map(({ metadata }) => metadata.annotations['holdfast/key']),
  }),
});
