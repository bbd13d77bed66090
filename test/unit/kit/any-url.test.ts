// No URL makes a factory throw anything but a LockError, or show its password. No factory connects.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { inspect } from 'node:util';
import fc from 'fast-check';
import { MANIFEST } from '../../../src/backends/manifest.ts';
import { backendByUrl } from '../../../src/connect.ts';
import { LockError } from '../../../src/core/errors.ts';
import { SEED } from '../../support/seeded.ts';

const SECRET = 'hunter2';

const NAMES =
  `engine table createSchema maxConnections pooler interop ttl schema search_path options host port db
  database user ssl sslmode sslrootcert sslcert tls encrypt ca cacert cert key sni servername insecure driver keyPrefix
  replicas collection replicaSet authSource region endpoint profile account sas acl prefix server tokenFile charset
  timezone connect_timeout socket maxClockSkew partitionKey __proto__ constructor toString`.split(/\s+/);
const VALUES = [
  '',
  'true',
  'false',
  '0',
  '-1',
  '1e999',
  'lease',
  'require',
  'a.b.c',
  '/none',
  '{',
  '{"a":1}',
  'null',
];

const junk = fc.string({
  unit: fc.constantFrom(...'a1:/@?#&=;,.%[]{}\'"\\ é💥', '%00', '%ff', '%0a'),
  maxLength: 5,
});
const oneOf = (...usual: string[]) => fc.oneof({ arbitrary: fc.constantFrom(...usual), weight: 6 }, junk);
const hosts = oneOf(
  '127.0.0.1',
  '127.0.0.1:1',
  '[::1]:1',
  'localhost,localhost:2,localhost:3',
  '',
  ':1',
  'locks',
);
const path = oneOf('', '/', '/0', '/app', '/app/0', '/a/../b');
const params = fc.array(fc.tuple(oneOf(...NAMES), oneOf(...VALUES, 'http://127.0.0.1:1')), { maxLength: 3 });
/** People paste passwords without encoding them. */
const punctuation = fc.string({ unit: fc.constantFrom(...'aZ9:/@?#&=;,%[] '), maxLength: 2 });
const password = fc
  .oneof(
    fc.constant(SECRET),
    fc.tuple(punctuation, punctuation).map(([before, after]) => `${before}${SECRET}${after}`),
  )
  // Nothing can tell `app:9?a=b@host` from a host, a port and a parameter.
  .filter((text) => !/^\d+\/?\?.*=/.test(text));

/** A URL with a password before the host, in the query, or in JDBC's settings. */
function urlOf(schemes: readonly string[]) {
  const form = fc.constantFrom('login', 'query', 'none', schemes[0] === 'sqlserver' ? 'settings' : 'login');
  return fc
    .record({ scheme: fc.constantFrom(...schemes), form, password, hosts, path, params })
    .map(({ scheme, form, password, hosts, path, params }) => {
      const pairs = params.map((pair) => pair.join('='));
      if (form === 'settings')
        return `${scheme}://127.0.0.1:1;user=app;password={${password}};${pairs.join(';')}`;
      if (form === 'query') pairs.push(`password=${encodeURIComponent(password)}`);
      const login = form === 'login' ? `app:${password}@` : '';
      return `${scheme}://${login}${hosts}${path}${pairs.length > 0 ? '?' : ''}${pairs.join('&')}`;
    });
}

for (const { name, schemes, load } of MANIFEST) {
  test(`any ${name} URL is accepted, or refused with a LockError that hides its password`, async () => {
    const factory = await load();
    let accepted = 0;
    const property = fc.asyncProperty(urlOf(schemes), async (url) => {
      for (const open of [() => factory({ url }), () => backendByUrl(url)]) {
        try {
          await open();
          accepted++;
        } catch (error) {
          assert.ok(error instanceof LockError, error);
          assert.doesNotMatch(inspect(error, { depth: 9 }), RegExp(SECRET));
        }
      }
    });
    await fc.assert(property, { seed: SEED, numRuns: 300, includeErrorInReport: true });
    assert.ok(accepted > 0, 'no URL got past the first checks');
  });
}
