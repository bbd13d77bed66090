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
  await assert.rejects(connect('sqlite:///x.db'), { code: 'INVALID', message: /the choices are .*redis/ });
  await assert.rejects(connect('/var/lock'), { code: 'INVALID', message: /must start with a scheme/ });
});
