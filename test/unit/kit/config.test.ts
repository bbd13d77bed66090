import assert from 'node:assert/strict';
import { test } from 'node:test';
import { readConfig } from '../../../src/kit/config.ts';
import { checkParams } from '../../../src/kit/doctor.ts';
import { choice, duration, flag, httpUrl, integer, text, withDefault } from '../../../src/kit/settings.ts';

const SPEC = {
  name: 'fake',
  schemes: ['fake'],
  clients: ['client'],
  settings: {
    table: withDefault(text({ aliases: ['tableName'] }), 'locks'),
    create: flag(),
    size: integer(1, 9),
    skew: duration(),
    flavour: choice(['plain', 'fancy']),
    endpoint: httpUrl(),
  },
  params: { passed: ['sslmode'], harmless: ['pool_timeout'], refused: { useSSL: 'write sslmode=require' } },
};

const read = (query: string, options = {}) => readConfig(SPEC, { url: `fake://db/app?${query}`, ...options });

test('settings come from the URL, an option overrides it, and neither reaches the driver', () => {
  const query = 'TABLE_NAME=jobs&create=off&size=3&skew=2s&flavour=fancy&endpoint=http://db:1/&engine=lease';
  const { settings, address } = read(query, { size: 4 });
  const expected = {
    table: 'jobs',
    create: false,
    size: 4,
    skew: 2000,
    flavour: 'fancy',
    endpoint: 'http://db:1',
  };
  assert.deepEqual([settings, address.params.size], [expected, 0]);
  assert.equal(read('').settings.table, 'locks');
});

test('other parameters are passed on, dropped, or passed on and reported', () => {
  const config = read('sslmode=require&poolTimeout=5&colour=red');
  assert.deepEqual([...config.address.params.keys()], ['sslmode', 'colour']);
  assert.deepEqual(config.unknownParams, ['colour']);
  assert.match(checkParams(config)[0].message, /"colour"/);
});

const REFUSALS: [query: string, message: RegExp][] = [
  ['use_ssl=true', /write sslmode=require/],
  ['tls=true', /whether the link is encrypted/],
  ['sslmod=require', /did you mean "sslmode"/],
  ['authToken=x', /who logs in/],
  ['currentSchema=ops', /where the locks are/],
  ['tabel=jobs', /did you mean "table"/],
  ['engin=lease', /did you mean "engine"/],
  ['engine=session', /only the lease engine/],
  ['interop=redlock', /use connect\(\)/],
  ['table=a&tableName=b', /sets table twice/],
  ['create=maybe', /true or false/],
  ['size=10', /from 1 to 9/],
  ['size=', /whole number/],
  ['flavour=fancey', /did you mean "fancy"/],
  ['endpoint=http://me:hunter2%40db', /^(?!.*hunter2).*no credentials/],
];
for (const [query, message] of REFUSALS) {
  test(`?${query} is refused`, () => assert.throws(() => read(query), { code: 'INVALID', message }));
}

test('names that only contain a sensitive word pass', () => {
  for (const name of [
    'supportBigNumbers',
    'transport',
    'passive',
    'socketTimeout',
    'constructor',
    '__proto__',
  ])
    assert.deepEqual(read(`${name}=1`).unknownParams, [name]);
});

test('where no driver reads the URL, every unknown parameter is refused', () => {
  const spec = { ...SPEC, params: undefined };
  assert.throws(() => readConfig(spec, { url: 'fake://db?colour=red' }), /unknown URL parameter "colour"/);
});

test("it takes either a URL or the user's client", () => {
  const client = {};
  assert.deepEqual(readConfig(SPEC, { client, url: undefined }).client, { option: 'client', value: client });
  for (const [options, message] of [
    [{}, /exactly one of url, client/],
    [{ url: 'fake://db', client }, /exactly one of url, client/],
    [{ url: undefined }, /is its variable set/],
    [{ url: 'other://db' }, /starts with fake:\/\//],
    [{ client, endpoint: 'http://db' }, /endpoint has no effect beside client/],
    [{ client, tabel: 'jobs' }, /did you mean "table"/],
  ])
    assert.throws(() => readConfig(SPEC, options), { code: 'INVALID', message });
});
