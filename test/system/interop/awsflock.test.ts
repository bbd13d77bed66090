// Servers: moto

import assert from 'node:assert/strict';
import { hostname } from 'node:os';
import { after, describe, it } from 'node:test';
import { DynamoDB } from '@aws-sdk/client-dynamodb';
import { isBusy } from '../../../src/testing/rig/expect.ts';
import { startMoto } from '../../support/servers/moto.ts';
import { Shell, SIDE_BY_SIDE } from '../cli/shell.ts';
import { open } from './contest.ts';
import { nowSeconds } from './dynamodb-rivals.ts';

const server = await startMoto();
const { endpoint, region, credentials } = server.clientConfig;
const client = new DynamoDB(server.clientConfig);
after(() => client.destroy());
const shell = new Shell();
Object.assign(shell.env, {
  DYNAMO_ENDPOINT_URL: endpoint,
  AWS_DEFAULT_REGION: region,
  AWS_ACCESS_KEY_ID: credentials.accessKeyId,
  AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
  AWS_EC2_METADATA_DISABLED: 'true',
  // On Node 20 the SDK warns of its own plans, on stderr.
  NODE_NO_WARNINGS: '1',
});
const created = await shell.output('awsflock create-table');

const LEASE_ID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}\n$/;
const itemOf = async (name: string, TableName = 'awsflock') =>
  (await client.getItem({ TableName, Key: { lock_id: { S: name } } })).Item;

describe('holdfast awsflock', SIDE_BY_SIDE, () => {
  it('makes the table as awsflock does', async () => {
    assert.match(
      created,
      /^'awsflock' create in progress\..*\.\.\.OK\nSetting TTL config on 'awsflock'\..*\.\.\.OK\n$/,
    );
    const { Table } = await client.describeTable({ TableName: 'awsflock' });
    assert.equal(Table.ProvisionedThroughput.WriteCapacityUnits, 5);
    const { TimeToLiveDescription } = await client.describeTimeToLive({ TableName: 'awsflock' });
    assert.equal(TimeToLiveDescription.AttributeName, 'expiration_time');
    await shell.fails(1, /exists/, 'awsflock table-create');
  });

  it('acquires, renews under a new id, and releases', async (t) => {
    const first = await shell.output('awsflock acquire deploy');
    assert.match(first, LEASE_ID);
    const { expiration_time, ...item } = await itemOf('deploy');
    assert.deepEqual(item, {
      lock_id: { S: 'deploy' },
      lease_id: { S: first.trim() },
      lease_duration: { N: '7200' },
      owner: { S: hostname() },
    });
    assert.ok(Math.abs(expiration_time.N - nowSeconds() - 7200) < 100);
    await isBusy(
      (await open(t, `${server.url.replace('holdfast', 'awsflock')}&interop=awsflock`)).mutex('deploy'),
    );

    const second = await shell.output(
      'awsflock renew deploy --owner ci --lease-duration',
      '3 minutes',
      first.trim(),
    );
    assert.match(second, LEASE_ID);
    const { owner, lease_duration } = await itemOf('deploy');
    assert.deepEqual([owner.S, lease_duration.N], ['ci', '180']);
    await shell.fails(3, /not held/, 'awsflock renew deploy', first.trim());
    await shell.fails(3, /not held/, 'awsflock release deploy', second.slice(0, 8));
    assert.equal(await shell.output('awsflock release deploy', second.trim()), '');
    assert.equal(await itemOf('deploy'), undefined);
  });

  it('exits 3 while the lock is busy, and waits for it to come free', async () => {
    const id = await shell.output('awsflock acquire busy');
    for (const patience of ['--no-wait', '--wait-time 1'])
      assert.deepEqual(await shell.run(`awsflock acquire busy ${patience}`), {
        status: 3,
        stdout: '',
        stderr: '',
      });
    const [waiter, quitter] = [1, 2].map(() => shell.start('awsflock acquire busy --wait-time 0 --verbose'));
    await Promise.all([waiter, quitter].map((run) => run.prints(/is busy/, 'stderr')));
    quitter.child.kill('SIGTERM');
    assert.equal((await quitter.done).status, 143);
    await shell.output('awsflock release busy', id.trim());
    assert.match((await waiter.done).stdout, LEASE_ID);
  });

  it('takes the table from the flag, and else from the environment', async () => {
    const other = new Shell();
    Object.assign(other.env, shell.env, { AWSFLOCK_TABLE: 'other' });
    await other.fails(1, /"other" does not exist.*holdfast awsflock create-table/, 'awsflock acquire a');
    await other.output('awsflock acquire flagged --tablename awsflock --lease-duration 0');
    assert.equal((await itemOf('flagged')).lease_duration.N, '0');
  });

  it('exits 2 on a usage error', async () => {
    await shell.fails(2, /command is missing/, 'awsflock');
    await shell.fails(2, /did you mean "acquire"/, 'awsflock aquire a');
    await shell.fails(2, /LEASE_ID is missing/, 'awsflock renew a');
    await shell.fails(2, /--lease-duration/, 'awsflock acquire a --lease-duration 1h30m');
    assert.match(await shell.output('awsflock acquire -h'), /--wait-time/);
  });
});
