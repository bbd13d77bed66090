// Servers: etcd

import { fileURLToPath } from 'node:url';
import { conform } from '../../support/conform.ts';
import { capabilities } from '../../support/queue/helpers.ts';
import { startEtcd } from '../../support/servers/etcd.ts';

const { url } = await startEtcd();

conform({
  name: 'etcd with an etcd3 client',
  url,
  module: fileURLToPath(new URL('client.ts', import.meta.url)),
  engine: 'queue',
  capabilities,
  leaseMs: 2000,
  serverClock: false,
  short: true,
});
