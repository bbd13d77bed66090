import assert from 'node:assert/strict';
import { test } from 'node:test';
import mssql from 'mssql';
import { sqlserver } from '../../../src/backends/sqlserver/index.ts';
import { readAddress } from '../../../src/backends/sqlserver/url.ts';
import { parseUrl } from '../../../src/kit/url.ts';
import { HOST } from '../../support/servers/ports.ts';
import { SqlserverSimulator } from '../../support/simulators/sqlserver.ts';
import { levelsOf, open } from '../../support/sql-subjects.ts';

const server = await new SqlserverSimulator().start();
const { port } = server;

/** What the driver makes of a URL. Nothing connects, since Azure's logins would look for credentials. */
function driverConfig(url: string) {
  sqlserver({ url });
  const { connectionString, options, authentication } = readAddress(parseUrl(url));
  const { config } = new mssql.ConnectionPool(connectionString);
  return { ...config, ...config.options, ...options, authentication };
}

test("each client's form reaches the same database as the same user", async () => {
  for (const url of [
    `sqlserver://app:secret@${HOST}:${port}/shop?encrypt=false`,
    `jdbc:sqlserver://${HOST}:${port};databaseName=shop;user=app;password=secret;encrypt=false;loginTimeout=30;integratedSecurity=false;authentication=SqlPassword`,
    `sqlserver://${HOST}:${port};database=shop;username=app;password=secret;encrypt=false;schema=app;connectionLimit=5;connectTimeout=5`,
    `mssql+pyodbc://app:secret@${HOST}:${port}/shop?driver=ODBC+Driver+18+for+SQL+Server&Encrypt=no`,
    `Server=tcp:${HOST},${port};Initial Catalog=shop;Persist Security Info=False;User ID=app;Password=secret;MultipleActiveResultSets=False;Replication=False;Encrypt=False;Connection Timeout=30;`,
    `sqlserver://app:secret@${HOST}:${port}?database=shop&encrypt=false&app name=billing&portNumber=${port}`,
    `jdbc:sqlserver://${HOST}\\express:${port};databaseName=shop;user=app;password=secret;encrypt=false`,
  ]) {
    const backend = sqlserver({ url });
    assert.deepEqual(
      await backend.setup.locate(),
      {
        server: `${url.includes('express') ? `${HOST}\\express` : HOST}:${port}`,
        database: 'shop',
        schema: 'dbo',
        table: 'holdfast_locks',
        engine: 'session',
        tls: false,
      },
      url,
    );
    assert.equal([...server.logins.values()].at(-1).user, 'app', url);
    assert.equal((await levelsOf(backend)).parameters, undefined, url);
  }
});

test('a port that leads to another instance than the one named is refused', async (t) => {
  for (const url of [
    `sqlserver://${HOST}\\OTHER:${port};user=app;encrypt=false`,
    `sqlserver://${HOST}:${port};instanceName=OTHER;user=app;encrypt=false`,
  ])
    await assert.rejects(open(t, sqlserver({ url })), {
      code: 'UNAVAILABLE',
      message: /"EXPRESS", not "OTHER"/,
    });
});

test('settings of login and TLS reach the driver', () => {
  const azure = driverConfig(
    'jdbc:sqlserver://shop.example:1433;database=shop;encrypt=true;trustServerCertificate=false;hostNameInCertificate=*.example;authentication=ActiveDirectoryDefault',
  );
  assert.deepEqual(
    [azure.encrypt, azure.trustServerCertificate, azure.serverName, azure.authentication.type],
    [true, false, undefined, 'azure-active-directory-default'],
  );
  assert.deepEqual(
    driverConfig('sqlserver://db.example;authentication=ActiveDirectoryMSI;msiClientId=42').authentication,
    {
      type: 'azure-active-directory-msi-vm',
      options: { clientId: '42' },
    },
  );
  const windows = driverConfig(
    'sqlserver://db.example;integratedSecurity=true;authenticationScheme=NTLM;domain=CORP;user=app;password=x',
  );
  assert.deepEqual([windows.domain, windows.user], ['CORP', 'app']);
  const named = driverConfig(
    'sqlserver://db.example\\SHOP;trust_server_certificate=off;hostNameInCertificate=db.internal',
  );
  assert.deepEqual(
    [named.instanceName, named.trustServerCertificate, named.serverName],
    ['SHOP', false, 'db.internal'],
  );
});

test('a setting that would be ignored is refused with what to write', () => {
  for (const [settings, message] of Object.entries({
    'instanceName=SHOP': /host\\INSTANCE/,
    'portNumber=14330': /host:14330/,
    'integratedSecurity=true': /DOMAIN\\user/,
    'Trusted_Connection=yes': /DOMAIN\\user/,
    'authentication=ActiveDirectoryInteractive': /sqlserver\(\{ pool \}\)/,
    'databse=shop': /did you mean "database"/,
    'initialCatalog=shop': /write "initial catalog"/,
    'failoverPartner=other': /listener/,
    'trustStore=ca.jks': /serverCertificate/,
    'trustServerCertificate=flase': /true or false/,
  }))
    assert.throws(
      () => sqlserver({ url: `sqlserver://db.example;${settings}` }),
      { code: 'INVALID', message },
      settings,
    );
  assert.throws(() => sqlserver({ url: 'sqlserver://db.example/SHOP?database=shop' }), {
    message: /two databases/,
  });
});
