import assert from 'node:assert/strict';
import { test } from 'node:test';
import { inspect } from 'node:util';
import fc from 'fast-check';
import { connect } from '../../../src/index.ts';
import { formatUrl, parseUrl, takeParams } from '../../../src/kit/url.ts';

const SEEDED = { seed: 1, numRuns: 500 };
const text = fc.string({ unit: 'grapheme', minLength: 1, maxLength: 8 });
const addresses = fc.record(
  {
    scheme: fc.constantFrom('postgres', 'redis+cluster', 'mongodb'),
    user: fc.option(text, { nil: undefined }),
    password: fc.option(text, { nil: undefined }),
    hosts: fc.array(
      fc.record(
        {
          host: fc.oneof(fc.domain(), fc.ipV4(), fc.ipV6()),
          port: fc.option(fc.nat(65_535), { nil: undefined }),
        },
        { noNullPrototype: true },
      ),
      { minLength: 1, maxLength: 3 },
    ),
    path: fc.oneof(
      fc.constant(''),
      text.map((name) => `/${name}`),
    ),
    params: fc.array(fc.tuple(text, text), { maxLength: 3 }).map((pairs) => new Map(pairs)),
  },
  { noNullPrototype: true },
);

test('a URL is read however it was kept', () => {
  const rest = 'app:s3cret@db:5432/shop?sslmode=require';
  const plain = parseUrl(`postgres://${rest}`);
  assert.deepEqual(plain, {
    scheme: 'postgres',
    user: 'app',
    password: 's3cret',
    hosts: [{ host: 'db', port: 5432 }],
    path: '/shop',
    params: new Map([['sslmode', 'require']]),
  });
  for (const scheme of ['postgresql', 'POSTGRES', 'jdbc:postgresql', 'postgresql+psycopg2']) {
    const url = `${scheme}://${rest}`;
    for (const kept of [url, ` ${url}\n`, `"${url}"\r`, `'${url}'`, `\ufeff${url}`, `“${url}”`]) {
      assert.deepEqual(parseUrl(kept), plain, kept);
    }
  }
});

test("SQL Server's settings are read as parameters", () => {
  const { scheme, hosts, params } = parseUrl('jdbc:mssql://db:1433;user=sa;password={a;b@c}}};encrypt=true');
  assert.deepEqual([scheme, hosts], ['sqlserver', [{ host: 'db', port: 1433 }]]);
  assert.deepEqual(Object.fromEntries(params), { user: 'sa', password: 'a;b@c}', encrypt: 'true' });
});

test("other frameworks' schemes name the same servers", () => {
  const schemes = ['pgsql', 'ecto', 'mysql2'].map((scheme) => parseUrl(`${scheme}://db/shop`).scheme);
  assert.deepEqual(schemes, ['postgres', 'postgres', 'mysql']);
});

test("libpq's, ADO.NET's and PDO's strings mean what their URLs do", () => {
  const cases = {
    "host=db port=5433 dbname=shop user=app password='a \\'b;c' sslmode=require":
      "postgres://app:a%20'b;c@db:5433/shop?sslmode=require",
    'host = a,b,::1 port=1,2,3 dbname=shop password=a;b=c': 'postgres://:a;b=c@a:1,b:2,[::1]:3/shop',
    'host=/run/postgresql': 'postgres://%2Frun%2Fpostgresql',
    'Host=a:1,b;Port=2;Username=app;Password="a;""b";Database=shop;SSL Mode=Require;':
      'postgres://app:a;%22b@a:1,b:2/shop?SSL%20Mode=Require',
    'pgsql:host=db;dbname=shop': 'postgres://db/shop',
    'Server=db;Port=3306;Uid=app;Pwd=a b': 'mysql://app:a%20b@db:3306',
    'mysql:host=db;port=1;dbname=shop': 'mysql://db:1/shop',
    'Server=tcp:db,1433;Initial Catalog=shop;User ID=sa;Password={a;b}}};Encrypt=True':
      'sqlserver://sa:a;b%7D@db:1433/shop?Encrypt=True',
    "Data Source=.\\EXPRESS; Password = 'it''s' ": "sqlserver://:it's@localhost%5CEXPRESS",
    'oracle:User Id=app;Data Source=db:1521/shop': 'oracle://app@db:1521/shop',
  };
  for (const [text, url] of Object.entries(cases)) assert.deepEqual(parseUrl(text), parseUrl(url), text);
});

test('a malformed or ambiguous connection string is refused without showing it', () => {
  const cases = {
    "host=db password='hunter": /malformed|which server/,
    'host=db password=hunter two': /malformed/,
    'Server=db;Password="hunter': /malformed/,
    'Server=db;Password=a;hunter': /malformed/,
    'Server=db;Port=1;Password=hunter': /put postgres:, mysql:/,
    'host=db port=hunter': /whole number/,
  };
  for (const [text, message] of Object.entries(cases)) {
    const isRefusal = (error) => message.test(error.message) && !inspect(error).includes('hunter');
    assert.throws(() => parseUrl(text), isRefusal, text);
  }
});

test('every address survives being written and read', () => {
  fc.assert(
    fc.property(addresses, (address) => assert.deepEqual(parseUrl(formatUrl(address)), address)),
    SEEDED,
  );
});

test('any text gives an address or INVALID', () => {
  const nearMisses = fc
    .string({ unit: fc.constantFrom(...'a1:/@?&=%[],;# ') })
    .map((rest) => `redis://${rest}`);
  const isTotal = fc.property(fc.oneof(nearMisses, fc.string({ unit: 'binary' })), (url) => {
    try {
      return parseUrl(url).scheme !== '';
    } catch (error) {
      return error.code === 'INVALID';
    }
  });
  fc.assert(isTotal, SEEDED);
});

test('an unescaped password is read whole or refused, and never shown', () => {
  const noise = fc.string({ unit: fc.constantFrom(...'1a:/@?#&[] '), maxLength: 4 });
  const staysSecret = fc.property(noise, (middle) => {
    const password = `hunter${middle}hunter`;
    try {
      assert.equal(parseUrl(`postgres://app:${password}@db/shop`).password, password);
    } catch (error) {
      assert.equal(error.code, 'INVALID');
      assert.doesNotMatch(inspect(error), /hunter/);
    }
  });
  fc.assert(staysSecret, SEEDED);
});

test('our parameters are taken out, and a slip for one of them is not left to the driver', () => {
  const { ours, rest } = takeParams(parseUrl('postgres://db?engine=lease&sslmode=require'), ['engine']);
  assert.deepEqual([ours, [...rest.params.keys()]], [{ engine: 'lease' }, ['sslmode']]);
  assert.throws(() => takeParams(parseUrl('postgres://db?engin=lease'), ['engine']), /did you mean "engine"/);
  assert.throws(() => parseUrl('postgres://db?sslmode=require?engine=lease'), /second "\?"/);
});

test('connect refuses a URL that is missing or of an unknown scheme', async () => {
  for (const url of [undefined, '', ' ', '""'])
    await assert.rejects(connect(url), { code: 'INVALID', message: /missing or empty/ });
  await assert.rejects(connect('postgress://db'), { code: 'INVALID', message: /did you mean "postgres"/ });
  await assert.rejects(connect('cassandra://localhost'), {
    code: 'INVALID',
    message: /the choices are .*redis/,
  });
  await assert.rejects(connect('/var/lock'), { code: 'INVALID', message: /must start with a scheme/ });
});
