// Servers: postgres, pgbouncer

import assert from 'node:assert/strict';
import { test } from 'node:test';
import pg from 'pg';
import { postgres } from '../../../src/backends/postgres/index.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { conform } from '../../support/conform.ts';
import { startPgBouncer } from '../../support/servers/pgbouncer.ts';
import { startPostgres } from '../../support/servers/postgres.ts';
import { LEASE } from '../../support/traits.ts';
import { findingOn, open, rowsOf } from './support.ts';

const server = await startPostgres();
const pooler = await startPgBouncer(server);

test('session locks are refused behind a pooler, with the way out', async (t) => {
  const single = await startPgBouncer(server, { poolSize: 1 });
  t.after(() => single.kill());
  const refused = { code: 'UNAVAILABLE', message: /pooler.*engine=lease.*pooler=session/ };
  await assert.rejects(connect(single.url, { lease: '1s' }), refused);
  const lazy = createLocks(postgres({ url: single.url }));
  t.after(() => lazy.close());
  await assert.rejects(lazy.mutex('x').acquire(), refused);

  // The one server connection, which the pooler's other clients share, is as it was.
  assert.deepEqual(await single.query('SHOW idle_session_timeout'), [{ idle_session_timeout: '0' }]);
  assert.deepEqual(await server.query("SELECT 1 FROM pg_locks WHERE locktype = 'advisory'"), []);
});

test('doctor objects to a pooler only under session locks', async () => {
  assert.equal((await findingOn('pooler', pooler.url)).level, 'error');
  assert.equal((await findingOn('pooler', `${pooler.url}?engine=lease`)).level, 'ok');
});

test('pooler=session works behind a pooler in session mode', async (t) => {
  const sessions = await startPgBouncer(server, { mode: 'session' });
  const [a, b] = [
    await open(t, `${sessions.url}?pooler=session`),
    await open(t, `${sessions.url}?pooler=session`),
  ];
  t.after(() => sessions.kill());
  const held = await a.mutex('vouched').acquire();
  await assert.rejects(b.mutex('vouched').acquire({ timeout: 100 }), { code: 'TIMEOUT' });
  const next = b.mutex('vouched').acquire();
  assert.equal(await held.release(), true);
  assert.equal(await (await next).release(), true);
});

test('a false pooler=session is found out when the pooler moves the session', async (t) => {
  const fickle = await startPgBouncer(server, { poolSize: 2 });
  const held = await (await open(t, `${fickle.url}?pooler=session`)).mutex('moved').acquire();
  const intruder = new pg.Client(fickle.url);
  t.after(() => intruder.end().then(() => fickle.kill()));
  await intruder.connect();
  await intruder.query('BEGIN');
  await assert.rejects(held.renew(), { code: 'LOST', message: /engine=lease/ });
});

conform({
  name: 'postgres with leases behind PgBouncer',
  url: `${pooler.url}?engine=lease`,
  engine: 'lease',
  capabilities: LEASE,
  pushes: false,
  remains: rowsOf(server.url),
});
