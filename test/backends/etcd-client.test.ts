import { fileURLToPath } from 'node:url';
import { capabilities } from '../engines/queue-kit.ts';
import { startEtcd } from '../servers/etcd.ts';
import { conform } from '../support/conform.ts';

const { url } = await startEtcd();

conform({
  name: 'etcd with an etcd3 client',
  url,
  module: fileURLToPath(new URL('etcd-client.ts', import.meta.url)),
  engine: 'queue',
  capabilities,
  leaseMs: 2000,
  serverClock: false,
  short: true,
});
