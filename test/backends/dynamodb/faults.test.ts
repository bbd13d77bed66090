// Servers: moto, openssl

import assert from 'node:assert/strict';
import { Agent } from 'node:https';
import { after, test } from 'node:test';
import { DynamoDB, DynamoDBClient, ListTablesCommand } from '@aws-sdk/client-dynamodb';
import { dynamodb } from '../../../src/backends/dynamodb/index.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { collect, times, until } from '../../../src/testing/rig/expect.ts';
import { type Intercept, loseReply, startFront } from '../../support/http-front.ts';
import { startMoto } from '../../support/servers/moto.ts';
import { certificates } from '../../support/servers/tls.ts';
import { storedRecords, VECTOR_KEY } from '../../support/stored-records.ts';

const moto = await startMoto();
const admin = new DynamoDB(moto.clientConfig);
after(() => admin.destroy());

const urlOf = (table: string, params = '', endpoint = moto.endpoint) =>
  `dynamodb://${table}?region=us-east-1&endpoint=${endpoint}${params}`;
const setupOf = (table: string, params = '', endpoint?: string) =>
  dynamodb({ url: urlOf(table, params, endpoint) }).setup;
const keyOf = (key: string) => ({ pk: { S: `holdfast#${key}` } });
const failWith =
  (type: string): Intercept =>
  async () => ({
    status: 400,
    headers: { 'content-type': 'application/x-amz-json-1.0' },
    body: JSON.stringify({ __type: `com.amazonaws.dynamodb.v20120810#${type}`, message: 'no' }),
  });

async function behindFront() {
  const front = await startFront(moto.endpoint);
  const locks = await connect(urlOf('holdfast', '', front.endpoint));
  /** The operations since the last call. */
  const sent = () =>
    front.requests.splice(0).map(({ headers }) => `${headers['x-amz-target']}`.split('.')[1]);
  assert.deepEqual(sent(), ['GetItem']);
  return { front, locks, sent, [Symbol.asyncDispose]: () => locks.close().then(front[Symbol.dispose]) };
}

await setupOf('holdfast').init({});
await setupOf('raw').init({});

storedRecords({
  url: urlOf('raw'),
  put: (key, body) =>
    admin.putItem({
      TableName: 'raw',
      Item: { ...keyOf(key), body: { S: body }, version: { S: 'v' }, writtenAt: { N: `${Date.now()}` } },
    }),
  putForeign: (key) => admin.putItem({ TableName: 'raw', Item: { ...keyOf(key), colour: { S: 'red' } } }),
  get: async (key) => (await admin.getItem({ TableName: 'raw', Key: keyOf(key) })).Item,
});

test('in a shared table, items have a fixed layout and leave the others alone', async () => {
  const url = urlOf('app', '&partitionKey=PK&sortKey=SK&ttlAttribute=expires');
  await dynamodb({ url }).setup.init({});
  const theirs = { PK: { S: VECTOR_KEY }, SK: { S: 'profile' } };
  await admin.putItem({ TableName: 'app', Item: theirs });
  await using locks = await connect(url);
  const read = async (key: string) =>
    (await admin.getItem({ TableName: 'app', Key: { PK: { S: key }, SK: { S: 'holdfast' } } })).Item;

  await locks.mutex('billing:42').run(async (held) => {
    const item = await read(`holdfast#${VECTOR_KEY}`);
    assert.deepEqual(Object.keys(item).sort(), ['PK', 'SK', 'body', 'expires', 'version', 'writtenAt']);
    assert.equal(Number(item.expires.N), Math.ceil(Number(item.writtenAt.N) / 1000) + 30 + 86_400);
    assert.equal(await held.fence(), 1);
    assert.deepEqual((await read('holdfast#fence')).lastToken, { N: '1' });
    assert.equal((await collect(locks.list())).length, 1);
  });
  assert.deepEqual((await admin.getItem({ TableName: 'app', Key: theirs })).Item, theirs);
});

test('each operation costs the requests that the page gives', async () => {
  await using rig = await behindFront();
  const held = await rig.locks.mutex('cost').acquire({ lease: '1h' });
  assert.deepEqual(rig.sent(), ['PutItem']);
  await held.renew();
  assert.deepEqual(rig.sent(), ['PutItem']);
  await held.fence();
  assert.deepEqual(rig.sent(), ['UpdateItem', 'PutItem']);
  assert.equal(await rig.locks.mutex('cost').tryAcquire(), null);
  assert.deepEqual(rig.sent(), ['PutItem']);
  await held.release();
  assert.deepEqual(rig.sent(), ['DeleteItem']);
});

test('a write that the SDK repeats after it has succeeded counts as a success', async () => {
  await using rig = await behindFront();
  rig.front.next(loseReply);
  const held = await rig.locks.mutex('repeated').tryAcquire({ lease: '1h' });
  assert.deepEqual(rig.sent(), ['PutItem', 'PutItem']);
  rig.front.next(loseReply);
  await held.renew();
  assert.deepEqual(rig.sent(), ['PutItem', 'PutItem']);
  rig.front.next(loseReply);
  assert.equal(await held.release(), true);
});

test('throttling is outlasted, even when the SDK gives up', async () => {
  await using rig = await behindFront();
  rig.front.next(...Array(4).fill(failWith('ProvisionedThroughputExceededException')));
  assert.equal(await (await rig.locks.mutex('throttled').acquire()).release(), true);
  assert.equal(rig.sent().length, 6);
});

test('one try from a new client takes a dead lock only after maxClockSkew', async () => {
  await using dead = await connect(urlOf('holdfast'));
  (await dead.mutex('dead').acquire({ lease: '1s' })).detach();
  const tryOnce = async (skew: string) => {
    await using fresh = await connect(urlOf('holdfast', `&maxClockSkew=${skew}`));
    return (await fresh.mutex('dead').tryRun(() => {})).ran;
  };
  await until('its lease is over', async () => {
    await using fresh = await connect(urlOf('holdfast', '&maxClockSkew=0s'));
    return (await fresh.inspect('dead')).holders.length === 0;
  });
  assert.equal(await tryOnce('1h'), false);
  assert.equal(await tryOnce('0s'), true);
});

test('a missing table, other keys and a refusal each give the remedy', async () => {
  await assert.rejects(connect(urlOf('missing')), { code: 'UNAVAILABLE', message: /holdfast init/ });
  assert.ok(!(await admin.listTables({})).TableNames.includes('missing'));
  await assert.rejects(connect(urlOf('holdfast', '&partitionKey=id')), /set partitionKey and sortKey/);
  await assert.rejects(setupOf('holdfast', '&sortKey=sk').init({}), /keyed by "pk", not "pk" and "sk"/);
  await using rig = await behindFront();
  rig.front.next(failWith('AccessDeniedException'));
  await assert.rejects(rig.locks.mutex('denied').acquire(), /attach the policy/);
  rig.front.next(failWith('UnrecognizedClientException'));
  await assert.rejects(rig.locks.mutex('denied').acquire(), /credentials are missing or wrong/);
});

test("the user's own client brings its TLS settings, and stays open", async () => {
  const { ca, key, cert } = await certificates();
  using front = await startFront(moto.endpoint, { key, cert });
  await assert.rejects(connect(urlOf('holdfast', '', front.endpoint)), /NODE_EXTRA_CA_CERTS/);
  for (const Client of [DynamoDB, DynamoDBClient]) {
    const requestHandler = { httpsAgent: new Agent({ ca }) };
    const client = new Client({ ...moto.clientConfig, endpoint: front.endpoint, requestHandler });
    const locks = createLocks(dynamodb({ client, table: 'holdfast' }));
    await locks.mutex('own').run(async () => assert.equal(await locks.mutex('own').tryAcquire(), null));
    await locks.close();
    assert.ok((await client.send(new ListTablesCommand())).TableNames.includes('holdfast'));
    client.destroy();
  }
});

test('init makes the table once, however many run it', async () => {
  const options = { capacity: { read: 3, write: 7 }, tags: { team: 'billing' } };
  const lines = await times(3, () => setupOf('made').init(options));
  assert.deepEqual(lines.map(([first]) => first).sort(), [
    'created the table made',
    'the table made exists',
    'the table made exists',
  ]);
  const { Table } = await admin.describeTable({ TableName: 'made' });
  assert.equal(Table.ProvisionedThroughput.WriteCapacityUnits, 7);
  const { Tags } = await admin.listTagsOfResource({ ResourceArn: Table.TableArn });
  assert.deepEqual(Tags, [{ Key: 'team', Value: 'billing' }]);
  const levels = (await setupOf('made').diagnose()).map(({ level }) => level);
  assert.deepEqual(levels, ['ok', 'ok', 'ok']);
});

test('the printed definition makes a table that works', async () => {
  const { Table, Policy } = JSON.parse(setupOf('printed').schema({ drop: false, grantTo: 'app' })).Resources;
  assert.deepEqual(Policy.Properties.Roles, ['app']);
  await admin.createTable(Table.Properties);
  await using locks = await connect(urlOf('printed'));
  assert.equal(await locks.mutex('x').run((held) => held.fence()), 1);
  const ttl = (await setupOf('printed').diagnose()).find(({ check }) => check === 'ttl');
  assert.deepEqual([ttl.level, ttl.remedy], ['warning', 'run `holdfast init`']);
});

test('doctor finds a wrong clock and a global table', async () => {
  using front = await startFront(moto.endpoint);
  front.next(
    async (forward) => {
      const reply = await forward();
      return { ...reply, headers: { ...reply.headers, date: new Date(Date.now() + 60_000).toUTCString() } };
    },
    async () => ({ status: 200, headers: {}, body: '{"Table":{"Replicas":[{"RegionName":"eu-west-1"}]}}' }),
  );
  const [clock, replicas] = await setupOf('holdfast', '', front.endpoint).diagnose();
  assert.deepEqual([clock.level, replicas.level], ['error', 'warning']);
});

test('wrong settings are refused before any request', () => {
  for (const [url, message] of [
    ['dynamodb://localhost:8000', /endpoint=/],
    ['dynamodb://', /the table must be/],
    [urlOf('locks', '&regoin=x'), /did you mean "region"/],
    [urlOf('locks', '&colour=red'), /unknown URL parameter/],
    [urlOf('locks', '&table=other'), /write dynamodb:..TABLE/],
    [urlOf('locks', '&sortKey=version'), /another use/],
    [urlOf('locks', '&maxClockSkew=5'), /has no unit/],
    [urlOf('locks', '&engine=session'), /only the lease engine/],
    [urlOf('locks', '', 'localhost:8000'), /endpoint must be/],
  ] as const) {
    assert.throws(() => dynamodb({ url }), { code: 'INVALID', message });
  }
  assert.throws(() => dynamodb({ client: admin }), { code: 'INVALID', message: /the table must be/ });
});

test('credentials that expire in flight are tried again, and ones that stay expired are refused', async () => {
  await using rig = await behindFront();
  const expired = failWith('ExpiredTokenException');
  rig.front.next(expired);
  assert.equal(await (await rig.locks.mutex('expired').acquire()).release(), true);
  rig.front.next(expired, expired);
  await assert.rejects(rig.locks.mutex('expired').acquire(), {
    code: 'UNAVAILABLE',
    message: /session has expired/,
  });
});

test('a strongly consistent global table is not asked for TTL', async () => {
  using front = await startFront(moto.endpoint);
  const asGlobal: Intercept = async (forward, { headers }) => {
    if (/TimeToLive/.test(`${headers['x-amz-target']}`))
      return failWith('ValidationException')(forward, undefined);
    const { status, body } = await forward();
    const answer = JSON.parse(`${body}`);
    Object.assign(answer.Table ?? {}, {
      Replicas: [{ RegionName: 'us-east-2' }],
      MultiRegionConsistency: 'STRONG',
    });
    return { status, headers: {}, body: JSON.stringify(answer) };
  };
  front.next(...Array(10).fill(asGlobal));
  const setup = setupOf('holdfast', '', front.endpoint);
  assert.match((await setup.init({}))[1], /cannot have TTL/);
  assert.deepEqual(
    (await setup.diagnose()).map(({ level }) => level),
    ['ok', 'ok', 'ok'],
  );
});

test('the place is where the SDK would send, and finding it sends nothing', async () => {
  using front = await startFront(moto.endpoint);
  const place = { server: front.endpoint, table: 'locks', tls: false, engine: 'lease' };
  const client = new DynamoDBClient({ ...moto.clientConfig, endpoint: front.endpoint });
  assert.deepEqual(await dynamodb({ client, table: 'locks' }).setup.locate(), place);
  process.env.AWS_ENDPOINT_URL_DYNAMODB = front.endpoint;
  assert.deepEqual(await dynamodb({ url: 'dynamodb://locks' }).setup.locate(), place);
  delete process.env.AWS_ENDPOINT_URL_DYNAMODB;
  assert.deepEqual(front.requests, []);
});

test('an SDK whose methods no longer make commands is refused', async () => {
  const client = { send: async () => ({}), putItem: async () => ({}) };
  await using locks = createLocks(dynamodb({ client, table: 'locks' }));
  await assert.rejects(locks.mutex('x').acquire(), { code: 'UNSUPPORTED', message: /middlewareStack/ });
});

test('a holder that would not fit in the item is refused, and the rest keep their lock', async () => {
  await using locks = await connect(urlOf('holdfast'), { lease: '1h' });
  const acquire = () =>
    locks
      .readWrite('full')
      .read.acquire({ note: 'x'.repeat(1000) })
      .catch((error) => error);
  const outcomes = await times(420, acquire);
  assert.match(outcomes.at(-1).message, /is full/);
  await outcomes[0].renew();
});
