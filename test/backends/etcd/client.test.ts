// Servers: etcd

import { fileURLToPath } from 'node:url';
import { conform } from '../../support/conform.ts';
import { startEtcd } from '../../support/servers/etcd.ts';
import { QUEUE } from '../../support/traits.ts';

const { url } = await startEtcd();

conform({
  name: 'etcd with an etcd3 client',
  url,
  module: fileURLToPath(new URL('client.ts', import.meta.url)),
  engine: 'queue',
  capabilities: QUEUE,
  leaseMs: 2000,
  serverClock: false,
  short: true,
});
