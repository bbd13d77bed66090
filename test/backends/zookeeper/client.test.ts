// Servers: zookeeper

import { fileURLToPath } from 'node:url';
import { conform } from '../../support/conform.ts';
import { capabilities } from '../../support/queue/helpers.ts';
import { startZookeeper } from '../../support/servers/zookeeper.ts';

const { url } = await startZookeeper();

conform({
  name: "zookeeper with the user's client",
  url,
  module: fileURLToPath(new URL('client.ts', import.meta.url)),
  engine: 'queue',
  capabilities,
  short: true,
});
