import { fileURLToPath } from 'node:url';
import { capabilities } from '../engines/queue-kit.ts';
import { startZookeeper } from '../servers/zookeeper.ts';
import { conform } from '../support/conform.ts';

const { url } = await startZookeeper();

conform({
  name: "zookeeper with the user's client",
  url,
  module: fileURLToPath(new URL('zookeeper-client.ts', import.meta.url)),
  engine: 'queue',
  capabilities,
  short: true,
});
