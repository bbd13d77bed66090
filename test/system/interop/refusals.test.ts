import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { join, relative } from 'node:path';
import { it } from 'node:test';
import { file } from '../../../src/backends/file/index.ts';
import { backendByUrl } from '../../../src/connect.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { interop } from '../../../src/interop/index.ts';
import { fails } from '../../../src/testing/rig/expect.ts';
import { tempFolder } from '../../support/servers/process.ts';
import { open } from './contest.ts';
import { keysIn, NAME } from './vectors.ts';

const dir = tempFolder('interop');
const invalid = (message: RegExp) => ({ code: 'INVALID', message });
/** Nothing here connects. */
const build = async (url: string) => createLocks(await backendByUrl(url));

for (const [url, message] of [
  [
    'postgres://db/app?interop=zookeeper',
    /unknown interop library "zookeeper"; the choices on postgres are advisory-lock, .*symfony$/,
  ],
  ['redis://db?interop=redlok', /did you mean "redlock"\?\); the choices on redis are distributed-lock, /],
  ['redis://db?interop=', /unknown interop library ""/],
  ['redis://db?interop=constructor', /unknown interop library/],
  ['redis://db?introp=redlock', /did you mean "interop"/],
  [
    'mysql://db/app?interop=redlock',
    /redlock has no locks on mysql, only on redis; the choices on mysql are .*mysql-getlock/,
  ],
  ['memory:?interop=redlock', /no choices on memory, and elsewhere they are advisory-lock, /],
  ['postgres://db/app?interop=ctxlock&engine=lease', /engine=lease are node-distributed-lock, symfony$/],
  ['file:?engine=lease&interop=symfony', /no locks on file with engine=lease/],
  ['postgres://db/app?interop=ctxlock&ttl=1m', /unknown option "ttl"/],
  ['postgres://db/app?interop=node-distributed-lock&ttl=60', /ttl "60" has no unit/],
  ['dynamodb://locks?interop=dynamolock&sortKey=sk', /both sortKey and sortValue/],
  ['azblob://locks/folder?interop=distributed-lock', /no folder/],
] as const) {
  it(`refuses ${url}`, () => assert.rejects(build(url), invalid(message)));
}

it('no back end ignores interop= in its URL', async () => {
  const names = 'file memory postgres mysql sqlserver oracle redis mongodb dynamodb azblob etcd zookeeper';
  for (const name of names.split(' ')) {
    const factory = (await import(`../../../src/backends/${name}/index.ts`))[name];
    assert.throws(() => factory({ url: `${name}://localhost/?interop=symfony` }), invalid(/interop/), name);
  }
});

it('refuses a namespace, which the other library would not see', () =>
  assert.rejects(connect(`file://${dir}?interop=symfony`, { namespace: 'app' }), invalid(/no namespace/)));

it('refuses what the format cannot carry', async (t) => {
  const locks = await open(t, `file://${dir}?interop=symfony`);
  await fails('UNSUPPORTED', locks.semaphore('a', { limit: 2 }).acquire());
  await fails('UNSUPPORTED', locks.readWrite('a').upgradeable.acquire());
  await fails(
    'UNSUPPORTED',
    locks.mutex('a').tryRun(() => {}, { cooldown: '1m' }),
  );
  await fails('UNSUPPORTED', locks.guarded('a').read());
  await locks.mutex('a').run((held) => assert.throws(() => held.detach(), { code: 'UNSUPPORTED' }));
  const { setup } = await backendByUrl('dynamodb://locks?interop=awsflock');
  await fails('UNSUPPORTED', setup.init({}));
});

it('checks a key function and what it returns', async () => {
  assert.throws(() => interop(file({ dir }), 'symfony'), invalid(/a library and then a back end/));
  assert.throws(() => interop('symfony', file({ dir }), { key: 'a' }), invalid(/key must be a function/));
  assert.throws(
    () => createLocks(interop(String, file({ dir, engine: 'lease' }))),
    invalid(/needs session locks/),
  );
  await using locks = createLocks(interop((name) => JSON.parse(name), file({ dir })));
  await assert.rejects(locks.mutex('42').acquire(), invalid(/no key for "42": a native key is a string/));
  await assert.rejects(locks.mutex('{').acquire(), invalid(/no key for "{": .*JSON/));
});

it('refuses a name that the other library would cut inside an emoji', async () => {
  await using locks = await build('mysql://127.0.0.1:1/app?interop=distributed-lock');
  await assert.rejects(locks.mutex(`${'A'.repeat(31)}🔒`).acquire(), invalid(/lone surrogate/));
});

it('keeps the rest of the URL, even a relative path', async (t) => {
  const locks = await open(t, ` "file:${relative('.', dir)}/a b?interop=symfony"\r`);
  await locks.mutex(NAME).acquire();
  assert.ok(existsSync(join(dir, 'a b', ...keysIn('symfony/flock'))));
});
