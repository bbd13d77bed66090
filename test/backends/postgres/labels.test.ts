// Servers: postgres

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Relay } from '../../../src/testing/relay.ts';
import { collect, until } from '../../../src/testing/rig/expect.ts';
import { startPostgres } from '../../support/servers/postgres.ts';
import { open } from './support.ts';

const server = await startPostgres();
await server.query('CREATE ROLE plain LOGIN; CREATE ROLE outsider LOGIN');
/** The role has no privilege, and cannot make the table. */
const url = server.url.replace('//postgres@', '//plain@');

test('long holds show their names, ages, notes and permits, even after their holder has gone silent', async (t) => {
  await using relay = await Relay.start(url);
  const [holder, observer] = [await open(t, relay.url), await open(t, url)];
  const awkward = "*/ '; DROP TABLE x; -- é\n$1";
  const before = Date.now();
  await holder.mutex(awkward).acquire({ note: awkward });
  await holder.mutex({ native: 7n }).acquire({ note: 'native' });
  await holder.semaphore('pool', { limit: 5 }).acquire({ permits: 3 });
  await holder.mutex('leader').acquire({ note: '10.0.0.7:80' });
  await until('they are labelled', async () => (await observer.election('leader').leader())?.since);
  // The server shows only a session's last statement, and now that is a short hold's.
  await holder.mutex('short').run(() => {});
  relay.silence();

  const listed = await collect(observer.list());
  const shown = Object.fromEntries(listed.map((lock) => [lock.name ?? lock.key, lock]));
  assert.deepEqual(Object.keys(shown).toSorted(), [awkward, '7', 'leader', 'pool']);
  assert.deepEqual([shown[awkward].holders[0].note, shown[7].holders[0].note], [awkward, 'native']);
  assert.deepEqual([shown.pool.limit, shown.pool.holders[0].permits], [5, 3]);
  const { note, since } = await observer.election('leader').leader();
  assert.equal(note, '10.0.0.7:80');
  assert.ok(since.getTime() >= before - 100 && since.getTime() <= Date.now() - 700, `since ${since}`);
  relay.restore();
});

test('a name is not shown in another namespace, to another role, or for a later hold', async (t) => {
  const [holder, observer] = [await open(t, url), await open(t, url)];
  const sinceOf = async () => (await observer.inspect('job')).holders[0].since;
  const held = await holder.mutex('job').acquire();
  await until('it is labelled', sinceOf);
  const others = [
    await open(t, url, { namespace: 'other' }),
    await open(t, url.replace('plain', 'outsider')),
  ];
  for (const other of others) {
    const listed = await collect(other.list());
    assert.deepEqual([listed.length > 0, listed.some(({ name }) => name)], [true, false]);
  }

  const first = await sinceOf();
  await held.release();
  await holder.mutex('job').acquire();
  assert.notDeepEqual(await sinceOf(), first);
});

test("a hold's own owner is shown at once, and does not spread to the others on its session", async (t) => {
  const [holder, observer] = [await open(t, url, { owner: 'all' }), await open(t, url)];
  await holder.mutex('plain').acquire();
  await holder.mutex('own').acquire({ owner: 'one, */ é;' });
  const ownerOf = async (name: string) => (await observer.inspect(name)).holders[0].owner;
  assert.deepEqual([await ownerOf('own'), await ownerOf('plain')], ['one, */ é;', 'all']);
});
