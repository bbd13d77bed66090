// Servers: zookeeper

import { conform } from '../../support/conform.ts';
import { serverFor } from '../../support/servers/server.ts';
import { startZookeeper } from '../../support/servers/zookeeper.ts';
import { QUEUE } from '../../support/traits.ts';
import { connectClient, dump } from './client.ts';

const { url, server } = await serverFor('zookeeper', startZookeeper);
// Sessions expire on a tick.
const subject = { url, engine: 'queue', capabilities: QUEUE, leaseMs: 2400, expiryLagMs: 200 } as const;

conform({
  ...subject,
  name: 'zookeeper',
  renewsInThread: false,
  async remains() {
    const client = await connectClient(url);
    return Object.keys(await dump(client).finally(() => client.close()));
  },
  ...(server && { restart: () => server.restart() }),
});
