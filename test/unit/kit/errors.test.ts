import assert from 'node:assert/strict';
import { test } from 'node:test';
import { inspect } from 'node:util';
import { invalid } from '../../../src/core/errors.ts';
import { causeOf, classifier, hasCode, permanent, transient } from '../../../src/kit/errors.ts';

const coded = (code: string, message = code) => Object.assign(new Error(message), { code });

const classify = classifier({
  server: 'Fake',
  caRemedy: 'add ca=FILE',
  rules: [
    [hasCode('STARTING'), transient],
    [/no such table/, permanent('run holdfast init')],
    [hasCode('DENIED', 'STARTING'), permanent()],
  ],
});

const cyclic = new Error('cyclic');
cyclic.cause = cyclic;
const untrusted = new TypeError('fetch failed', { cause: coded('DEPTH_ZERO_SELF_SIGNED_CERT') });

const CASES: [what: string, thrown: unknown, isTransient: boolean, message: RegExp][] = [
  ['the first rule that matches', coded('STARTING'), true, /^Fake is unavailable/],
  ['a pattern', new Error('no such table: locks'), false, /^run holdfast init.*no such table: locks/],
  ['a code', coded('DENIED'), false, /^Fake refused the request/],
  ['an unknown error', new Error('odd'), true, /odd/],
  ['a programming error', new TypeError('x is not a function'), false, /may not be a supported one/],
  [
    "fetch's broken socket",
    new TypeError('fetch failed', { cause: coded('ECONNRESET') }),
    true,
    /unavailable/,
  ],
  ['an untrusted certificate', untrusted, false, /not trusted; add ca=FILE/],
  ['a certificate, before the rules', coded('STARTING', 'self-signed certificate'), false, /not trusted/],
  ['a thrown string', 'no such table', false, /run holdfast init/],
  ['undefined', undefined, true, /unavailable/],
  ['an error that is its own cause', cyclic, true, /cyclic/],
];

for (const [what, thrown, isTransient, message] of CASES) {
  test(`${what} is ${isTransient ? 'transient' : 'permanent'}`, () => {
    const error = classify(thrown);
    assert.deepEqual([error.code, error.transient === true], ['UNAVAILABLE', isTransient]);
    assert.match(error.message, message);
    if (thrown instanceof Error) assert.equal(causeOf(error), thrown);
  });
}

test('a LockError passes unchanged', () => {
  const error = invalid('no such table');
  assert.equal(classify(error), error);
});

test('a rule that trips over an unexpected error does not match', () => {
  const strict = classifier({
    server: 'Fake',
    rules: [[(error) => error.response.status === 403, permanent()]],
  });
  assert.equal(strict(coded('ECONNRESET')).transient, true);
});

test('a redacted secret appears nowhere, also when the certificate is at fault', () => {
  const redact = ({ message }) => new Error(message.replace('hunter2', '***'));
  const redacting = classifier({ server: 'Fake', rules: [], redact });
  for (const code of ['ECONNRESET', 'CERT_HAS_EXPIRED'])
    assert.doesNotMatch(inspect(redacting(coded(code, 'GET /?sig=hunter2')), { depth: 9 }), /hunter2/);
});
