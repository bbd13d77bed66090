import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { toResource } from '../../../src/core/names.ts';

/** Releases exclude each other only while they agree on these. */
const VECTORS = [
  ['billing:42', '', 'lock', 'lock.billing_42.d0ca29295db8fdd4e7ef19d227778453'],
  ['billing:42', 'shop', 'lock', 'lock.billing_42.1eb98701c8752a588834436d9771e040'],
  ['billing:42', '', 'sem', 'sem.billing_42.0ae8b7804807440aa00dcf0078cb5e3a'],
  ['Billing:42', '', 'lock', 'lock.billing_42.86e0e24a5f50a51c3d5ad8cf5dc8cedd'],
  ['café/../{x}', '', 'value', 'value.caf______x_.2ddc8c1c46fd20e52cf3ffd822b0f2d5'],
  ['🔒'.repeat(20), '', 'rate', 'rate.________________________.eafb2343da35d2b76fc81f47a38d5ffb'],
  ['x'.repeat(1024), '', 'once', 'once.xxxxxxxxxxxxxxxxxxxxxxxx.888f98999cc79ef5d3ec51d80426c3a0'],
] as const;

test('names give the keys of format 1', () => {
  for (const [name, namespace, space, key] of VECTORS)
    assert.equal(toResource(name, namespace, space).key, key);
});

test('any name gives a key that every store keeps exactly', () => {
  const isPlain = fc.property(fc.string({ unit: 'binary', minLength: 1, maxLength: 200 }), (name) =>
    /^[a-z\d_.-]{1,63}$/.test(toResource(name, '', 'value').key),
  );
  fc.assert(isPlain, { seed: 1, numRuns: 500 });
});
