// Servers: moto, openssl

import assert from 'node:assert/strict';
import { Agent } from 'node:https';
import { test } from 'node:test';
import { ListBucketsCommand, S3, S3Client } from '@aws-sdk/client-s3';
import { s3 } from '../../../src/backends/s3/index.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { collect, isBusy, times } from '../../../src/testing/rig/expect.ts';
import { type Intercept, loseReply, startFront } from '../../support/http-front.ts';
import { startMotoS3 } from '../../support/servers/s3.ts';
import { certificates } from '../../support/servers/tls.ts';
import { storedRecords, VECTOR_KEY } from '../../support/stored-records.ts';

const moto = await startMotoS3();
const { admin } = moto;
const Bucket = 'holdfast';
const PROOF = ['PUT', 'PUT', 'PUT', 'PUT', 'DELETE', 'DELETE', 'DELETE', 'PUT'];

const urlOf = (path: string, endpoint = moto.endpoint) =>
  `s3://${path}?region=us-east-1&endpoint=${endpoint}`;
const put = (Key: string, Body: string) => admin.putObject({ Bucket, Key, Body });
const get = (Key: string) =>
  admin.getObject({ Bucket, Key }).then(
    ({ Body }) => Body.transformToString(),
    () => undefined,
  );
const pass: Intercept = (forward) => forward();
const failWith =
  (status: number, code: string): Intercept =>
  async () => ({ status, headers: {}, body: `<Error><Code>${code}</Code><Message>no</Message></Error>` });

async function behindFront(prefix: string) {
  const front = await startFront(moto.endpoint);
  const locks = await connect(urlOf(`holdfast/${prefix}`, front.endpoint), { lease: '1h' });
  /** The requests since the last call, without the sweep's. */
  const sent = () =>
    front.requests
      .splice(0)
      .flatMap(({ method, url }) => (method === 'HEAD' || url.includes('list-type') ? [] : method));
  assert.deepEqual(sent(), ['GET', ...PROOF]);
  return { front, locks, sent, [Symbol.asyncDispose]: () => locks.close().then(front[Symbol.dispose]) };
}

storedRecords({
  url: urlOf('holdfast/raw'),
  put: (key, body) => put(`raw/${key}`, `{"nonce":"n","record":${body}}`),
  putForeign: (key) => put(`raw/${key}`, 'a photograph'),
  get: (key) => get(`raw/${key}`),
});

test('objects have a fixed layout, and another prefix has other locks', async () => {
  await using locks = await connect(urlOf('holdfast/app'));
  await using nested = await connect(urlOf('holdfast/app/lock.staging'));
  await using held = await locks.mutex('billing:42').acquire();
  await using _other = await nested.mutex('billing:42').acquire({ timeout: '10s' });
  const Key = `app/${VECTOR_KEY}`;
  assert.deepEqual(Object.keys(JSON.parse(await get(Key))), ['nonce', 'record']);
  assert.deepEqual((await admin.headObject({ Bucket, Key })).Metadata, { 'holdfast-keep-ms': '30000' });
  const lastToken = await held.fence();
  assert.deepEqual(JSON.parse(await get('app/fence')).record, { v: 1, lastToken });
  assert.equal((await collect(locks.list())).length, 1);
});

test('each operation costs the requests that the page gives', async () => {
  await using rig = await behindFront('cost');
  const held = await rig.locks.mutex('cost').acquire();
  assert.deepEqual(rig.sent(), ['PUT']);
  await held.renew();
  assert.deepEqual(rig.sent(), ['PUT']);
  await held.fence();
  assert.deepEqual(rig.sent(), ['GET', 'PUT', 'PUT']);
  assert.equal(await rig.locks.mutex('cost').tryAcquire(), null);
  assert.deepEqual(rig.sent(), ['PUT', 'GET']);
  await held.release();
  assert.deepEqual(rig.sent(), ['DELETE']);
});

test('a server that ignores any one condition is refused', async () => {
  using front = await startFront(moto.endpoint);
  const accept: Intercept = async () => ({ status: 200, headers: { etag: '"x"' }, body: '' });
  for (const step of [1, 3, 4, 6, 7]) {
    front.next(...Array(step + 1).fill(pass), accept);
    await assert.rejects(connect(urlOf('holdfast/lax', front.endpoint)), {
      code: 'UNSUPPORTED',
      message: /accepted/,
    });
  }
  front.next(pass, failWith(501, 'NotImplemented'));
  await assert.rejects(connect(urlOf('holdfast/lax', front.endpoint)), { code: 'UNSUPPORTED' });
});

test('a conflict, throttling and a lost reply are each outlasted', async () => {
  await using other = await connect(urlOf('holdfast/faults'));
  for (const faults of [
    [failWith(409, 'ConditionalRequestConflict')],
    Array(4).fill(failWith(429, 'TooManyRequests')),
    Array(4).fill(failWith(503, 'SlowDown')),
    [loseReply],
  ]) {
    await using rig = await behindFront('faults');
    rig.front.next(...faults);
    const held = await rig.locks.mutex('x').acquire();
    await isBusy(other.mutex('x'));
    assert.equal(await held.release(), true);
  }
});

test('a missing bucket, another region and a refusal each give the remedy', async () => {
  await assert.rejects(connect(urlOf('missing')), { code: 'UNAVAILABLE', message: /holdfast init/ });
  using front = await startFront(moto.endpoint);
  for (const [status, code, message] of [
    [301, 'PermanentRedirect', /another region/],
    [403, 'AccessDenied', /attach the policy/],
    [403, 'InvalidAccessKeyId', /credentials are missing or wrong/],
  ] as const) {
    front.next(failWith(status, code));
    await assert.rejects(connect(urlOf('holdfast', front.endpoint)), { code: 'UNAVAILABLE', message });
  }
});

test("the user's own client brings its TLS settings and its place, and stays open", async () => {
  const { ca, key, cert } = await certificates();
  using front = await startFront(moto.endpoint, { key, cert });
  await assert.rejects(connect(urlOf('holdfast', front.endpoint)), /NODE_EXTRA_CA_CERTS/);
  for (const Client of [S3, S3Client]) {
    const requestHandler = { httpsAgent: new Agent({ ca }) };
    const client = new Client({ ...moto.clientConfig, endpoint: front.endpoint, requestHandler });
    const backend = s3({ client, bucket: 'holdfast', prefix: 'own' });
    const place = {
      server: front.endpoint,
      container: 'holdfast',
      folder: 'own/',
      tls: true,
      engine: 'lease',
    };
    assert.deepEqual(await backend.setup.locate(), place);
    const locks = createLocks(backend);
    await locks.mutex('own').run(() => isBusy(locks.mutex('own')));
    await locks.close();
    assert.ok((await client.send(new ListBucketsCommand())).Buckets.length > 0);
    client.destroy();
  }
});

test('init makes the bucket, and doctor finds versioning and a rule that expires records', async () => {
  const { setup } = s3({ url: urlOf('made') });
  assert.deepEqual(await setup.init({ tags: { team: 'billing' } }), ['created the bucket made']);
  assert.deepEqual(await times(2, () => setup.init({})), Array(2).fill(['the bucket made exists']));
  assert.deepEqual((await admin.getBucketTagging({ Bucket: 'made' })).TagSet, [
    { Key: 'team', Value: 'billing' },
  ]);
  const levels = async () => (await setup.diagnose()).map(({ level }) => level);
  const expire = (Prefix: string) =>
    admin.putBucketLifecycleConfiguration({
      Bucket: 'made',
      LifecycleConfiguration: {
        Rules: [{ ID: 'r', Status: 'Enabled', Filter: { Prefix }, Expiration: { Days: 7 } }],
      },
    });
  assert.deepEqual(await levels(), ['ok', 'ok', 'ok', 'ok']);
  await expire('logs/');
  await admin.putBucketVersioning({ Bucket: 'made', VersioningConfiguration: { Status: 'Enabled' } });
  assert.deepEqual(await levels(), ['ok', 'ok', 'warning', 'ok']);
  await expire('hold');
  assert.deepEqual(await levels(), ['ok', 'ok', 'warning', 'error']);

  const { Bucket, Policy } = JSON.parse(setup.schema({ drop: false, grantTo: 'app' })).Resources;
  assert.deepEqual([Bucket.Properties.BucketName, Policy.Properties.Roles], ['made', ['app']]);
});

test('wrong settings are refused before any request', () => {
  for (const [url, message] of [
    ['s3://localhost:9000', /endpoint=/],
    ['s3://', /the bucket must be/],
    ['s3://key@locks', /ACCESS_KEY_ID:SECRET@BUCKET/],
    [urlOf('locks/../other'), /the prefix must be/],
    [`${urlOf('locks')}&bucket=other`, /write s3:\/\/BUCKET/],
    [`${urlOf('locks')}&disableSSL=true`, /unknown URL parameter/],
  ] as const) {
    assert.throws(() => s3({ url }), { code: 'INVALID', message });
  }
  assert.throws(() => s3({ client: admin }), { code: 'INVALID', message: /the bucket must be/ });
  assert.throws(() => s3({ client: {} as S3, bucket: 'locks' }), {
    code: 'INVALID',
    message: /S3 or S3Client/,
  });
});
