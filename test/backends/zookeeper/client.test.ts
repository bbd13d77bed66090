// Servers: zookeeper

import { fileURLToPath } from 'node:url';
import { conform } from '../../support/conform.ts';
import { startZookeeper } from '../../support/servers/zookeeper.ts';
import { QUEUE } from '../../support/traits.ts';

const { url } = await startZookeeper();

conform({
  name: "zookeeper with the user's client",
  url,
  module: fileURLToPath(new URL('client.ts', import.meta.url)),
  engine: 'queue',
  capabilities: QUEUE,
  short: true,
});
