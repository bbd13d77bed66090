// Servers: openssl

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { inspect } from 'node:util';
import { BlobServiceClient, ContainerClient, ContainerSASPermissions } from '@azure/storage-blob';
import { azblob } from '../../../src/backends/azblob/index.ts';
import { toResource } from '../../../src/core/names.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { collect, times, until } from '../../../src/testing/rig/expect.ts';
import { loseReply, startFront } from '../../support/http-front.ts';
import { startAzurite } from '../../support/servers/azurite.ts';
import { certificates } from '../../support/servers/tls.ts';
import { storedRecords, VECTOR_KEY } from '../../support/stored-records.ts';

const azurite = await startAzurite();
const { url, endpoint } = azurite;
const service = BlobServiceClient.fromConnectionString(azurite.connectionString);
const container = service.getContainerClient('holdfast');
const urlOf = (place: string) => url.replace('@holdfast', `@${place}`);
const upload = (name: string, text: string) => container.getBlockBlobClient(name).upload(text, text.length);

await azblob({ url }).setup.init({});

storedRecords({
  url: urlOf('holdfast/raw'),
  put: (key, body) => upload(`raw/${key}`, body),
  putForeign: (key) => upload(`raw/${key}`, 'x'.repeat(2 ** 20 + 1)),
  async get(key) {
    const blob = container.getBlobClient(`raw/${key}`);
    return (await blob.exists()) ? (await blob.getProperties()).etag : undefined;
  },
});

test('blobs have a fixed layout', async () => {
  await using locks = await connect(url);
  await using held = await locks.mutex('billing:42').acquire();
  const { metadata } = await container.getBlobClient(`holdfast/${VECTOR_KEY}`).getProperties();
  assert.deepEqual(metadata, { holdfast_keep_ms: '30000' });
  assert.equal(await held.fence(), 1);
  assert.equal(
    `${await container.getBlobClient('holdfast/fence').downloadToBuffer()}`,
    '{"v":1,"lastToken":1}',
  );
});

test('tokens drawn at once by two clients all differ, and list goes past a page', async () => {
  await using a = await connect(urlOf('holdfast/many'), { lease: '1h' });
  await using b = await connect(urlOf('holdfast/many'), { lease: '1h' });
  const holds = await times(55, (n) => (n % 2 ? a : b).mutex(`x${n}`).acquire());
  assert.equal(new Set(await Promise.all(holds.map((held) => held.fence()))).size, 55);
  assert.equal((await collect(a.list())).length, 55);
});

test("a dead holder's blob is swept away, and nothing else is", async () => {
  const names = async () =>
    (await collect(container.listBlobsFlat({ prefix: 'swept/' }))).map(({ name }) => name);
  const nameOf = (name: string, space: 'lock' | 'value') => `swept/${toResource(name, '', space).key}`;
  await using locks = await connect(urlOf('holdfast/swept'));
  await upload('swept/readme', 'not ours');
  await locks.guarded('kept').update(() => 1);
  await locks.mutex('live').acquire();
  (await locks.mutex('dead').acquire({ lease: '1s' })).detach();
  await until('it is swept', async () => {
    await locks.mutex('other').run(() => {}, { lease: '1s' });
    return !(await names()).includes(nameOf('dead', 'lock'));
  });
  assert.deepEqual(await names(), [nameOf('live', 'lock'), 'swept/readme', nameOf('kept', 'value')]);
});

test("lost replies and a busy server cost nothing, though the user's client would retry", async () => {
  using front = await startFront(endpoint);
  const client = new ContainerClient(`${front.endpoint}/holdfast`, container.credential);
  await using locks = createLocks(azblob({ client, folder: 'lost' }), { lease: '1h' });
  const busy = async () => ({ status: 503, headers: { 'x-ms-error-code': 'ServerBusy' }, body: '' });
  front.next(busy, loseReply);
  const held = await locks.mutex('x').acquire();
  const loseDelete = async (forward, request) => {
    if (request.method === 'DELETE') return loseReply(forward, request);
    front.next(loseDelete);
    return forward();
  };
  front.next(loseDelete);
  assert.equal(await held.release(), true);
  const ids = front.requests.map(({ headers }) => headers['x-ms-client-request-id']);
  assert.equal(new Set(ids).size, ids.length, 'the SDK repeated a request');
});

test('a SAS token and the variables of the Azure CLI log in', async (t) => {
  const sasUrl = (permissions: string) =>
    container.generateSasUrl({
      permissions: ContainerSASPermissions.parse(permissions),
      expiresOn: new Date(Date.now() + 3_600_000),
    });
  const withSas = async (permissions: string) =>
    `azblob://holdfast?endpoint=${endpoint}&sas=${encodeURIComponent(new URL(await sasUrl(permissions)).search)}`;
  await using signed = await connect(await withSas('rwdl'));
  await using _held = await signed.mutex('login').acquire();

  await using reader = await connect(await withSas('r'));
  const error = await reader
    .mutex('denied')
    .acquire()
    .catch((error) => error);
  assert.match(error.message, /denied; check the key or SAS token/);
  assert.doesNotMatch(inspect(error, { depth: 12, showHidden: true }), /sig=/);

  t.after(() => delete process.env.AZURE_STORAGE_CONNECTION_STRING);
  process.env.AZURE_STORAGE_CONNECTION_STRING = azurite.connectionString;
  await using plain = await connect(`azblob://holdfast?endpoint=${endpoint}`);
  assert.equal(await plain.mutex('login').tryAcquire(), null);
});

test('a missing container, a wrong key and an unknown certificate each give the remedy', async () => {
  await assert.rejects(connect(urlOf('missing')), { code: 'UNAVAILABLE', message: /holdfast init/ });
  assert.equal(await service.getContainerClient('missing').exists(), false);
  await assert.rejects(connect(url.replace(/:[^:/]+@/, ':d3Jvbmc@')), /check the key/);
  const { key, cert } = await certificates();
  using front = await startFront(endpoint, { key, cert });
  await assert.rejects(connect(url.replace(endpoint, front.endpoint)), /NODE_EXTRA_CA_CERTS/);
});

test('init can be repeated, and doctor finds public access', async () => {
  const { setup } = azblob({ url: urlOf('made') });
  const levels = async () => (await setup.diagnose()).map(({ level }) => level);
  assert.deepEqual(await setup.init({ tags: { team: 'billing' } }), ['created the container made']);
  assert.deepEqual(await setup.init({}), ['the container made exists']);
  assert.deepEqual(await levels(), ['ok', 'ok']);
  await service.getContainerClient('made').setAccessPolicy('blob');
  assert.deepEqual(await levels(), ['ok', 'warning']);
  assert.deepEqual(await collect(service.getContainerClient('made').listBlobsFlat()), []);
  assert.match(setup.schema({ drop: false, grantTo: "o'neil" }), /create --name 'made'\n.*'o'\\''neil'/);
  assert.match(setup.schema({ drop: true, grantTo: 'app' }), /^az role assignment delete.*\naz storage/);
});

test('the place is resolved from a client and from the environment, without secrets', async () => {
  const place = { server: endpoint, container: 'holdfast', folder: 'holdfast/', tls: false, engine: 'lease' };
  const signed = await container.generateSasUrl({
    permissions: ContainerSASPermissions.parse('r'),
    expiresOn: new Date(),
  });
  assert.deepEqual(await azblob({ client: new ContainerClient(signed) }).setup.locate(), place);
  process.env.AZURE_STORAGE_CONNECTION_STRING = azurite.connectionString;
  assert.deepEqual(await azblob({ url: 'azblob://holdfast' }).setup.locate(), place);
  delete process.env.AZURE_STORAGE_CONNECTION_STRING;
});

test('a client whose options cannot be read is refused, so that its proxy is not bypassed', async () => {
  const client = Object.assign(service.getContainerClient('holdfast'), { pipeline: {} });
  await using locks = createLocks(azblob({ client }));
  await assert.rejects(locks.ready(), { code: 'UNSUPPORTED', message: /pipeline\.options/ });
});

test('wrong settings are refused before any request', () => {
  for (const [wrong, message] of [
    ['azblob://127.0.0.1:10000', /endpoint=/],
    [urlOf('Locks'), /the container must be/],
    [urlOf('locks/../other'), /the folder must be/],
    [`${url}&account=other`, /two accounts/],
    [`${url}&sas=token`, /both an account key and a SAS token/],
    [`${url}&folder=other`, /write azblob:..CONTAINER.FOLDER/],
    [`${url}&acount=x`, /did you mean "account"/],
  ] as const) {
    assert.throws(() => azblob({ url: wrong }), { code: 'INVALID', message });
  }
  assert.throws(() => azblob({ client: service as never }), { code: 'INVALID', message: /ContainerClient/ });
});
