// Servers: moto

import { after } from 'node:test';
import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { dynamodb } from '../../../src/backends/dynamodb/index.ts';
import { conform } from '../../support/conform.ts';
import { startMoto } from '../../support/servers/moto.ts';
import { serverFor } from '../../support/servers/server.ts';
import { LEASE } from '../../support/traits.ts';

const { url: base, server } = await serverFor('dynamodb', startMoto);
const url = `${base}${base.includes('?') ? '&' : '?'}maxClockSkew=200ms`;
const subject = {
  engine: 'lease',
  capabilities: LEASE,
  leaseMs: 3000,
  expiryLagMs: 200,
  pushes: false,
  serverClock: false,
  slow: true,
  // moto never acts on TTL, so dynamodb/faults.test.ts checks the attribute and the table's setting.
  tidies: false,
} as const;

if (server) {
  const admin = new DynamoDB(server.clientConfig);
  after(() => admin.destroy());
  const shared = `${url.replace('//holdfast', '//app')}&partitionKey=PK&sortKey=SK&ttlAttribute=expires`;
  for (const table of [url, shared]) await dynamodb({ url: table }).setup.init({});

  conform({
    ...subject,
    name: 'DynamoDB (moto)',
    url,
    addresses: [new URL(server.endpoint).host],
    remains: async () => (await admin.scan({ TableName: 'holdfast' })).Items.map(({ pk }) => pk.S),
  });
  conform({ ...subject, name: 'DynamoDB (moto) in a shared table', url: shared, short: true });
} else {
  conform({ ...subject, name: 'DynamoDB', url });
}
