// Servers: postgres, openssl

import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { type TestContext, test } from 'node:test';
import { promisify } from 'node:util';
import pg from 'pg';
import { postgres } from '../../../src/backends/postgres/index.ts';
import { toServer } from '../../../src/backends/postgres/server.ts';
import { connect } from '../../../src/index.ts';
import { isBusy, until } from '../../../src/testing/rig/expect.ts';
import { loadRelease1 } from '../../support/release.ts';
import { queryPostgres, startPostgres } from '../../support/servers/postgres.ts';
import { certificates, makeCertificates } from '../../support/servers/tls.ts';
import { findingOn, open } from './support.ts';

const [plain, secure] = await Promise.all([
  startPostgres(),
  startPostgres({ tls: true, password: 'secret' }),
]);
const { caFile, certFile, keyFile } = await certificates();

// The server with TLS takes plain text too, so only the client decides.
writeFileSync(join(secure.folder, 'data/pg_hba.conf'), 'host all all 127.0.0.1/32 scram-sha-256\n');
await secure.query('SELECT pg_reload_conf()');
const offered = secure.url.replace(/\?.*/, '');
await until('it takes plain text', () => queryPostgres(offered, 'SELECT 1').catch(() => false));

let serial = 0;

/** Takes a lock, and asks the server about the session that holds it. */
async function sessionOf(server: typeof plain, url: string) {
  await using locks = await connect(url);
  const key = ++serial;
  await using _held = await locks.mutex({ native: BigInt(key) }).acquire();
  const [row] = await server.query(
    `SELECT ssl, usename AS "user", datname AS database FROM pg_locks
     JOIN pg_stat_ssl USING (pid) JOIN pg_stat_activity USING (pid) WHERE locktype = 'advisory' AND objid = $1`,
    [key],
  );
  return row;
}

/** A database of its own, and the URL of leases in it. */
async function freshDatabase(setUp = 'SELECT', options = '') {
  const name = `db${++serial}`;
  await plain.query(`CREATE DATABASE ${name} ${options}`);
  const url = `${plain.url.replace(/postgres$/, name)}?engine=lease`;
  await queryPostgres(url, setUp);
  const schemas = async () =>
    (
      await queryPostgres(
        url,
        "SELECT schemaname FROM pg_tables WHERE tablename = 'holdfast_locks' ORDER BY 1",
      )
    ).map(({ schemaname }) => schemaname);
  return { url, schemas, as: (role: string) => url.replace('//postgres@', `//${role}@`) };
}

async function openRelease1(t: TestContext, url: string) {
  const locks = await (await loadRelease1()).connect(url);
  t.after(() => locks.close());
  return locks;
}

test("each driver's way to ask for TLS, or for none, is honoured", async () => {
  const ca = `sslrootcert=${caFile}`;
  const encrypted = [
    ca,
    `ssl=true&${ca}`,
    `ssl=require&${ca}`,
    'ssl=no-verify',
    'sslmode=prefer',
    `sslmode=require&${ca}`,
    `sslmode=verify-ca&${ca}`,
    `sslmode=verify-full&${ca}&sslcert=${certFile}&sslkey=${keyFile}&ssl_min_protocol_version=TLSv1.3`,
    `sslmode=require&channel_binding=require&${ca}`,
    'sslmode=require&uselibpqcompat=true',
    `sslaccept=strict&sslcert=${caFile}`,
    'sslaccept=accept_invalid_certs',
    'ssl=true&sslfactory=org.postgresql.ssl.NonValidatingFactory',
    'SSL%20Mode=Require&Trust%20Server%20Certificate=true',
    `SSL%20Mode=VerifyFull&Root%20Certificate=${caFile}`,
  ];
  for (const query of encrypted)
    assert.equal((await sessionOf(secure, `${offered}?${query}`)).ssl, true, query);
  for (const query of ['ssl=false', 'ssl=0', 'useSSL=false', 'sslmode=disable'])
    assert.equal((await sessionOf(secure, `${offered}?${query}`)).ssl, false, query);
});

test('only prefer and allow go on without TLS', async () => {
  for (const mode of ['prefer', 'allow'])
    assert.equal((await sessionOf(plain, `${plain.url}?sslmode=${mode}`)).ssl, false);
  for (const query of [
    'sslmode=require',
    'ssl=1',
    'ssl=true&sslmode=prefer',
    'sslaccept=strict',
    'channel_binding=require',
  ])
    await assert.rejects(
      connect(`${plain.url}?${query}`),
      { code: 'UNAVAILABLE', message: /does not support SSL/ },
      query,
    );
});

test('a certificate that is not trusted is refused, with what to add', async () => {
  const other = `sslrootcert=${(await makeCertificates()).caFile}`;
  for (const query of [
    'sslmode=require',
    'ssl=true',
    'useSSL=true',
    'sslrootcert=system',
    `sslmode=verify-ca&${other}`,
    `sslmode=prefer&${other}`,
  ])
    await assert.rejects(
      connect(`${offered}?${query}`),
      { message: /not trusted.*sslrootcert=FILE.*no-verify/ },
      query,
    );
});

test('a parameter that would be ignored is refused, with the spelling that works', async () => {
  const cases = {
    'dbname=shop': /postgres:\/\/HOST\/shop/,
    'database=shop': /postgres:\/\/HOST\/shop/,
    'username=app': /write user=/,
    'User=app': /did you mean "user"/,
    'hostaddr=127.0.0.1': /as the host/,
    'service=shop': /postgres:\/\/USER/,
    'tls=true': /sslmode=verify-full/,
    'ssl=maybe': /unknown ssl/,
    'sslmod=require': /did you mean "sslmode"/,
    'sslmode=requir': /did you mean "require"/,
    'ssl=true&sslmode=disable': /keep only sslmode/,
    'sslmode=require&SSLMode=disable': /twice/,
    'sslmode=no-verify&channel_binding=require': /verify-full/,
    'sslrootcert=/no/such/file': /sslrootcert must name a file/,
    [`sslcert=${certFile}&sslkey=${caFile}`]: /cannot be used/,
    'sslidentity=client.p12': /sslcert=FILE&sslkey=FILE/,
    'gssencmode=require': /choices are disable/,
    'target_session_attrs=standby': /read-write/,
    'schema=a&currentSchema=b': /keep one/,
    'port=99999': /whole number/,
    'maxConnections=0': /from 1/,
  };
  for (const [query, message] of Object.entries(cases))
    await assert.rejects(connect(`${plain.url}?${query}`), { code: 'INVALID', message }, query);
});

test("a parameter named like one of pg's own options cannot crash the process", async () => {
  for (const name of ['stream', 'connection', 'types', 'Promise', 'pipeline', 'binary'])
    assert.equal((await sessionOf(plain, `${plain.url}?${name}=x`)).database, 'postgres', name);
});

test("other languages' connection strings reach the same place", async () => {
  await plain.query('CREATE DATABASE "my shop"');
  await plain.query('CREATE ROLE clerk LOGIN');
  const at = `127.0.0.1:${plain.port}`;
  const strings = [
    `host=127.0.0.1 port=${plain.port} dbname='my shop' user=clerk connect_timeout=5`,
    `Host=${at};Database=my shop;Username=clerk;Maximum Pool Size=5;Application Name=shop`,
    `pgsql:host=127.0.0.1;port=${plain.port};dbname=my shop;user=clerk`,
    `jdbc:postgresql://${at}/my%20shop?user=clerk&ApplicationName=shop&targetServerType=primary&tcpKeepAlive=true`,
    `ecto://clerk@${at}/my%20shop?pool_size=10&ssl=false`,
    `pgsql://clerk@${at}/my%20shop?serverVersion=16&charset=utf8`,
    `postgres://clerk@/my%20shop?host=127.0.0.1&port=${plain.port}&pool_max_conns=4`,
    `postgres://clerk@${at}/my%20shop?encoding=unicode&pool=5&timeout=5000&dbname=my%20shop`,
  ];
  for (const text of strings) {
    assert.deepEqual(await sessionOf(plain, text), { ssl: false, user: 'clerk', database: 'my shop' }, text);
    assert.ok(
      !(await postgres({ url: text }).setup.diagnose()).some(({ check }) => check === 'parameters'),
      text,
    );
  }
  assert.match((await findingOn('parameters', `${plain.url}?colour=red`)).message, /"colour"/);
});

test("with no user in the URL or the environment, the system's user logs in", async () => {
  const { username } = userInfo();
  if (username !== 'postgres') await plain.query(`CREATE ROLE ${pg.escapeIdentifier(username)} LOGIN`);
  const script = `const { connect } = await import('holdfast');
    console.log(await (await connect(process.argv[1])).mutex('x').run(() => 'held'));`;
  const args = ['--input-type=module', '-e', script, plain.url.replace('postgres@', '')];
  assert.equal((await promisify(execFile)(process.execPath, args, { env: {} })).stdout, 'held\n');
});

test('doctor says where the locks are', async () => {
  assert.deepEqual(await postgres({ url: `${secure.url}&schema=app` }).setup.locate(), {
    server: `127.0.0.1:${secure.port}`,
    database: 'postgres',
    schema: 'app',
    table: 'holdfast_locks',
    engine: 'session',
    tls: true,
  });
  const { schema, tls } = await postgres({ url: offered }).setup.locate();
  assert.deepEqual({ schema, tls }, { schema: 'public', tls: false });
});

test("the URL's schema is used in each spelling, even by a role that has no other", async (t) => {
  const { url, schemas, as } = await freshDatabase(
    'CREATE ROLE tenant LOGIN; CREATE SCHEMA app AUTHORIZATION tenant',
  );
  await (await open(t, `${as('tenant')}&schema=app`)).mutex('x').acquire();
  for (const query of [
    'currentSchema=APP',
    'search_path=none,app,public',
    'options=-c+search_path%3Dapp+-c+TimeZone%3DEtc/GMT+3',
  ])
    await isBusy((await open(t, `${url}&${query}`)).mutex('x'));
  const pool = new pg.Pool({ connectionString: url, options: '-c search_path=app' });
  await isBusy((await open(t, { pool, engine: 'lease' })).mutex('x'));
  assert.deepEqual(await schemas(), ['app']);
});

test('where release 1 ignored the schema, its table is kept and the two exclude each other', async (t) => {
  const { url, schemas } = await freshDatabase('CREATE SCHEMA app');
  const prisma = `${url}&schema=app`;
  const old = await openRelease1(t, prisma);
  await old.mutex('old').acquire();
  const today = await open(t, prisma);
  await today.mutex('new').acquire();
  await isBusy(today.mutex('old'));
  await isBusy(old.mutex('new'));
  await postgres({ url: prisma }).setup.init({});
  assert.deepEqual(await schemas(), ['public']);
  assert.equal((await postgres({ url: prisma }).setup.locate()).schema, 'public');
});

test('two roles with a schema each do not get a table each, unless they ask', async (t) => {
  const roles = ['ann', 'bob'];
  const { schemas, as } = await freshDatabase(
    roles.map((role) => `CREATE ROLE ${role} LOGIN; CREATE SCHEMA AUTHORIZATION ${role};`).join(''),
  );
  const outcomes = await Promise.allSettled(roles.map((role) => open(t, as(role))));
  const [winner, ...others] = await schemas();
  assert.deepEqual(others, []);
  const loser = roles.find((role) => role !== winner);
  assert.match(outcomes[roles.indexOf(loser)].reason.message, new RegExp(`table=${winner}.holdfast_locks`));

  await open(t, `${as(loser)}&table=${loser}.holdfast_locks`);
  assert.match((await findingOn('schemas', as(winner))).message, /"ann", "bob" each have a table/);
});

test('a LATIN1 database keeps any text, and release 1 reads it', async (t) => {
  const { url } = await freshDatabase('SELECT', "ENCODING 'LATIN1' TEMPLATE template0");
  const [locks, old] = [await open(t, url), await openRelease1(t, url)];
  const note = 'é € 🔒 \\u20ac';
  await locks.mutex('€ alone').acquire({ note });
  await Promise.all(['€ a', '€ b'].map((name) => locks.mutex(name).acquire({ note })));
  for (const reader of [locks, old])
    for (const name of ['€ alone', '€ a']) assert.equal((await reader.inspect(name)).holders[0].note, note);
  await locks.guarded('price').update(() => note);
  assert.equal((await old.guarded('price').read()).value, note);
});

test("Neon's direct host keeps sessions, and its pooler never does", () => {
  const keepsSession = (host: string, isSessionPooler: boolean) =>
    toServer([['7', '17', 't', 'f', 'off']], { host, processID: 12345 }, isSessionPooler).keepsSession;
  assert.equal(keepsSession('ep-a-b-1.us-east-2.aws.neon.tech', false), true);
  assert.equal(keepsSession('ep-a-b-1-pooler.us-east-2.aws.neon.tech', true), false);
  assert.equal(keepsSession('db.example', false), false);
});
