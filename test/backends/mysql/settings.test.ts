// Servers: mariadb, openssl
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { type TestContext, test } from 'node:test';
import { createConnection } from 'mysql2/promise';
import { mysql } from '../../../src/backends/mysql/index.ts';
import { isBusy, isFree } from '../../../src/testing/rig/expect.ts';
import { lockTransaction } from '../../../src/transaction/index.ts';
import { startMariadb } from '../../support/servers/mysql.ts';
import { certificates, makeCertificates } from '../../support/servers/tls.ts';
import { levelsOf, open } from '../../support/sql-subjects.ts';

const [{ ca, caFile, certFile, keyFile }, stranger] = await Promise.all([certificates(), makeCertificates()]);
const [server, plainServer] = await Promise.all([startMariadb({ tls: true }), startMariadb()]);
const { url, query } = server;
// From here on it offers TLS and does not insist, so that a setting which is ignored goes unnoticed by it.
await query('SET GLOBAL require_secure_transport = OFF');
await query("CREATE USER secure@'%' REQUIRE SSL");
await query("CREATE USER certified@'%' REQUIRE X509");
await query("GRANT ALL ON holdfast.* TO secure@'%', certified@'%'");

/** Asks the server whether the session that holds a lock is encrypted. */
async function isEncrypted(t: TestContext, params: string) {
  await using locks = await open(t, mysql({ url: `${url}?${params}` }));
  await using _held = await locks.mutex({ native: 'tls' }).acquire();
  const [{ type }] = await query(
    "SELECT CONNECTION_TYPE AS type FROM performance_schema.threads WHERE PROCESSLIST_ID = IS_USED_LOCK('tls')",
  );
  return type === 'SSL/TLS';
}

test("each client's way to ask for TLS gets it", async (t) => {
  for (const params of [
    `ssl=${encodeURIComponent(JSON.stringify({ ca }))}`,
    'ssl-mode=REQUIRED',
    'ssl-mode=PREFERRED',
    `ssl-mode=VERIFY_CA&ssl-ca=${caFile}`,
    `ssl_mode=verify_identity&sslca=${caFile}`,
    `ssl_ca=${caFile}&ssl_verify_cert=true&ssl_verify_identity=true`,
    `sslcert=${caFile}`,
    `sslcert=${caFile}&sslaccept=strict`,
    'sslaccept=accept_invalid_certs',
    'tls=skip-verify',
    `tls=true&ssl-ca=${caFile}`,
    'useSSL=true&requireSSL=true&verifyServerCertificate=false&enabledTLSProtocols=TLSv1.2,TLSv1.3',
    `sslMode=verify-full&serverSslCert=${caFile}`,
    'SslMode=Required',
    'ssl=false&sslmode=require',
  ])
    assert.equal(await isEncrypted(t, params), true, params);
});

test('without a request, or with a refusal, there is no TLS', async (t) => {
  for (const params of [
    '',
    'ssl=false',
    'tls=false',
    'useSSL=false&verifyServerCertificate=false',
    `ssl-mode=DISABLED&ssl-ca=${caFile}`,
  ])
    assert.equal(await isEncrypted(t, params), false, params);
});

test('a certificate that is to be verified is, and the error says how to trust it', async (t) => {
  for (const params of [
    'ssl=true',
    'tls=true',
    'useSSL=true',
    'sslaccept=strict',
    'sslMode=VERIFY_IDENTITY',
    'verifyServerCertificate=true',
    'ssl-mode=REQUIRED&sslaccept=strict',
    `ssl-mode=VERIFY_CA&ssl-ca=${stranger.caFile}`,
    `sslcert=${stranger.caFile}`,
  ])
    await assert.rejects(
      isEncrypted(t, params),
      { code: 'UNAVAILABLE', message: /not trusted.*ssl-ca/ },
      params,
    );
});

test('on a server without TLS, PREFERRED connects and REQUIRED does not', async (t) => {
  await isFree((await open(t, mysql({ url: `${plainServer.url}?ssl-mode=PREFERRED` }))).mutex('x'));
  const error = await open(t, mysql({ url: `${plainServer.url}?ssl-mode=REQUIRED` })).catch((error) => error);
  assert.deepEqual([error.code, error.transient], ['UNAVAILABLE', undefined]);
});

test("a client's certificate is presented", async (t) => {
  const asCertified = `${url.replace('root@', 'certified@')}?ssl-ca=${caFile}`;
  await assert.rejects(open(t, mysql({ url: asCertified })), { message: /Access denied/ });
  await open(t, mysql({ url: `${asCertified}&ssl-cert=${certFile}&ssl-key=${keyFile}` }));
});

test('lockTransaction reads its URL as connect does', async (t) => {
  const tx = await createConnection(url);
  t.after(() => tx.end());
  await tx.beginTransaction();
  const asSecure = url.replace('root@', 'secure@');
  await assert.rejects(lockTransaction(tx, 'x', { url: asSecure }), { message: /Access denied/ });
  await assert.rejects(lockTransaction(tx, 'x', { url: `${url}?sslaccept=strict` }), {
    message: /not trusted/,
  });
  await assert.rejects(lockTransaction(tx, 'x', { url: `${url}?dbname=shop` }), { code: 'INVALID' });
  await lockTransaction(tx, 'x', {
    url: `${asSecure}?sslaccept=strict&sslcert=${caFile}&connection_limit=5`,
  });
});

test("other clients' parameters change nothing and print nothing", async (t) => {
  await (await open(t, mysql({ url }))).mutex('same').acquire();
  const warnings = t.mock.method(console, 'error');
  for (const params of [
    'connection_limit=5&pool_timeout=2&connect_timeout=5&socket_timeout=5&schema=public',
    'charset=utf8mb4,utf8&parseTime=True&loc=Local&timeout=30s&multiStatements=true&allowNativePasswords=true',
    'serverVersion=8.0.32&charset=utf8mb4',
    'pool=5&encoding=utf8mb4&reconnect=true&checkout_timeout=5',
    'useUnicode=true&characterEncoding=UTF-8&serverTimezone=UTC&allowPublicKeyRetrieval=true&autoReconnect=true',
    `unix_socket=${join(server.folder, 'socket')}`,
  ]) {
    const backend = mysql({ url: `${url}?${params}` });
    await isBusy((await open(t, backend)).mutex('same'));
    assert.equal((await levelsOf(backend)).parameters, undefined, params);
  }
  assert.equal(warnings.mock.callCount(), 0);
  warnings.mock.mockImplementation(() => {});
  assert.equal((await levelsOf(mysql({ url: `${url}?colour=blue` }))).parameters, 'warning');
});

test('a parameter of place, login or TLS that would be ignored is refused with what to write', () => {
  for (const [params, message] of Object.entries({
    'dbname=shop': /host\/DATABASE/,
    'Database=shop': /write database/,
    'socket_path=/run/mysqld.sock': /write socketPath/,
    'username=app': /USER:PASSWORD/,
    'init_command=USE shop': /database or the login/,
    'sslidentity=client.p12': /PEM/,
    'trustCertificateKeyStoreUrl=file:ca.jks': /PEM/,
    'tls=custom': /skip-verify/,
    'ssl-mode=VERIFY': /verify_ca/,
    'ssl-crl=revoked.pem': /encrypted/,
    'ssl-ca=/no/such/file': /ssl-ca must name a file/,
    'ssl={"key":"hunter2"': /^(?!.*hunter2).*JSON/,
    [`ssl-key=${keyFile}`]: /both ssl-cert and ssl-key/,
    'isServer=true': /mysql\(\{ pool \}\)/,
    'port=http': /port must be a number/,
  }))
    assert.throws(() => mysql({ url: `${url}?${params}` }), { code: 'INVALID', message }, params);
});

test('doctor says where the locks are', async () => {
  const place = await mysql({ url: `${url}?ssl-mode=REQUIRED&engine=lease&table=ops.locks` }).setup.locate();
  assert.deepEqual(place, {
    server: new URL(url).host,
    database: 'holdfast',
    schema: 'ops',
    table: 'locks',
    engine: 'lease',
    tls: true,
  });
  assert.equal((await mysql({ url }).setup.locate()).tls, false);
});
