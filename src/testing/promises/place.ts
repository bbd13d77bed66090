import assert from 'node:assert/strict';
import { inspect } from 'node:util';
import type { Place } from '../../core/contracts.ts';
import { LockError } from '../../core/errors.ts';
import { parseUrl } from '../../kit/url.ts';
import { addressesIn } from '../relay.ts';
import { fails } from '../rig/expect.ts';
import { openBackend, WRONG_PASSWORD, withWrongLogin } from '../rig/open.ts';
import type { Topic } from '../rig/topic.ts';

/** No driver knows these, but a reader would take each to decide the place, the login or the encryption. */
const SENSITIVE_PARAMS = [
  'lockHostName',
  'lock_database',
  'lockSchemaName',
  'lockUserName',
  'lock_password',
  'lockTlsPolicy',
  'lock_ssl_policy',
];

/** A setting that decides where a lock lives, who logs in or whether the link is encrypted is never ignored. */
export const place: Topic = (it, subject) => {
  async function locate(url: string): Promise<Place> {
    const { backend, close } = await openBackend(url, subject.module);
    try {
      assert.ok(backend.setup?.locate, 'the back end has no setup.locate');
      return await backend.setup.locate();
    } finally {
      await close?.();
    }
  }

  it(
    'an unknown parameter about the place, the login or TLS is refused',
    ['url', 'basic'],
    async ({ open }) => {
      for (const name of SENSITIVE_PARAMS) {
        const url = `${subject.url}${subject.url.includes('?') ? '&' : '?'}${name}=${WRONG_PASSWORD}`;
        const { message } = await fails('INVALID', open({}, url));
        assert.ok(message.includes(name) && !message.includes(WRONG_PASSWORD), message);
      }
    },
  );

  it('two clients of one URL report the same place', ['url', 'basic'], async () => {
    const [first, second] = await Promise.all([locate(subject.url), locate(subject.url)]);
    assert.deepEqual(first, second);
    assert.equal(first.engine, subject.engine);
  });

  it('the place names the server, and shows no password', ['url', 'relay'], async () => {
    const found = await locate(subject.url);
    for (const address of subject.addresses ?? addressesIn(subject.url))
      assert.ok(found.server?.includes(address), `${inspect(found)} does not name ${address}`);
    const { password } = parseUrl(subject.url);
    if (password) assert.ok(!found.server?.includes(`${password}@`));
    const outcome = await locate(withWrongLogin(subject.url)).catch((error: unknown) =>
      error instanceof LockError ? error : Promise.reject(error),
    );
    assert.ok(!inspect(outcome, { depth: 12 }).includes(WRONG_PASSWORD));
  });
};
