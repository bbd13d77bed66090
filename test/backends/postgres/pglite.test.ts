import assert from 'node:assert/strict';
import { test } from 'node:test';
import { PGlite } from '@electric-sql/pglite';
import { PGLiteSocketServer } from '@electric-sql/pglite-socket';
import pg from 'pg';
import { connect } from '../../../src/index.ts';
import { freePort, HOST } from '../../support/servers/ports.ts';
import { open } from './support.ts';

test("session locks are refused on PGlite's socket server, whose connections are all one session", async (t) => {
  const [db, port] = [await PGlite.create(), await freePort()];
  const server = new PGLiteSocketServer({ db, host: HOST, port, maxConnections: 10 });
  await server.start();
  const url = `postgres://postgres@${HOST}:${port}/postgres`;
  const client = await new pg.Client(url).connect();
  t.after(async () => {
    await client.end();
    await server.stop();
    await db.close();
  });

  const refused = { code: 'UNAVAILABLE', message: /one session.*engine=lease/ };
  await assert.rejects(connect(url), refused);
  await assert.rejects(connect(`${url}?pooler=session`), refused);
  await assert.rejects(open(t, { client }), refused);
});
