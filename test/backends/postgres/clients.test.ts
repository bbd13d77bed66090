// Servers: postgres, openssl

import assert from 'node:assert/strict';
import { type TestContext, test } from 'node:test';
import { inspect } from 'node:util';
import knexFor from 'knex';
import pg from 'pg';
import { Sequelize } from 'sequelize';
import { postgres } from '../../../src/backends/postgres/index.ts';
import { connect } from '../../../src/index.ts';
import { aborted, fails, isBusy, isFree } from '../../../src/testing/rig/expect.ts';
import { startPostgres } from '../../support/servers/postgres.ts';
import { open } from './support.ts';

const password = 'p@ss/w?rd #1';
const server = await startPostgres({ password, tls: true });
const { url } = server;
const { ssl } = new pg.Client(url).connectionParameters;
const config = {
  host: '127.0.0.1',
  port: server.port,
  user: 'postgres',
  password,
  database: 'postgres',
  ssl,
};

/** Each of the user's clients has room for one connection. */
const USERS = {
  pool() {
    const pool = new pg.Pool({ ...config, max: 1, password: async () => password });
    return { given: pool, query: async (sql) => (await pool.query(sql)).rows, end: () => pool.end() };
  },
  async client() {
    const client = await new pg.Client({ ...config, binary: true }).connect();
    return { given: client, query: async (sql) => (await client.query(sql)).rows, end: () => client.end() };
  },
  knex() {
    const knex = knexFor({ client: 'pg', connection: async () => ({ ...config }), pool: { min: 0, max: 1 } });
    return { given: knex, query: async (sql) => (await knex.raw(sql)).rows, end: () => knex.destroy() };
  },
  sequelize() {
    const server = { ...config, username: config.user };
    const sequelize = new Sequelize({
      dialect: 'postgres',
      replication: { write: server, read: [server] },
      dialectOptions: { ssl },
      pool: { max: 1 },
      logging: false,
    });
    return {
      given: sequelize,
      query: async (sql) => (await sequelize.query(sql))[0],
      end: () => sequelize.close(),
    };
  },
};

async function userOf(t: TestContext, kind: string) {
  const user = await USERS[kind]();
  t.after(user.end);
  return user;
}

for (const kind of Object.keys(USERS)) {
  for (const engine of ['session', 'lease'] as const) {
    test(`${engine} locks leave the user's ${kind} free, unchanged and open`, async (t) => {
      const { given, query } = await userOf(t, kind);
      const state = "SELECT pg_backend_pid(), string_agg(setting, '' ORDER BY name) FROM pg_settings";
      const before = await query(state);
      const locks = await open(t, { [kind]: given, engine }, { lease: '1m' });
      const other = await open(t, { url, engine });

      const held = await locks.mutex('x').acquire();
      assert.ok(Number.isSafeInteger(await held.fence()));
      await isBusy(other.mutex('x'));
      const work = ['x', 'y', 'z'].map((name) => locks.mutex(name).run(() => query(state)));
      await held.release();
      assert.deepEqual(await Promise.all(work), [before, before, before]);

      await locks.mutex('x').acquire();
      await locks.close();
      await isFree(other.mutex('x'));
      assert.deepEqual(await query(state), before);
    });
  }

  test(`a killed session is a loss, and no trouble to the user's ${kind}`, async (t) => {
    const { given, query } = await userOf(t, kind);
    const held = await (await open(t, { [kind]: given })).mutex('x').acquire();
    await server.query("SELECT pg_terminate_backend(pid) FROM pg_locks WHERE locktype = 'advisory'");
    await fails('LOST', aborted(held.signal));
    // A client was itself the session.
    if (kind === 'client') await fails('UNAVAILABLE', open(t, { client: given }));
    else assert.deepEqual(await query('SELECT 1 AS one'), [{ one: 1 }]);
  });

  test(`something else in place of a ${kind} is INVALID`, async () => {
    for (const given of [undefined, null, 'postgres://', {}])
      await fails('INVALID', () => postgres({ [kind]: given }));
  });
}

test("a pool's connect hooks run on our connections too", async (t) => {
  await server.query('CREATE SCHEMA tenant');
  const { given } = await userOf(t, 'pool');
  given.on('connect', (client) => client.query('SET search_path = tenant'));
  await (await open(t, { pool: given, engine: 'lease' })).mutex('x').acquire();
  assert.equal((await server.query('SELECT 1 FROM tenant.holdfast_locks')).length, 1);
});

test('a wrong password, certificate or database is a refusal that shows no password', async () => {
  const cases = {
    'password authentication failed': url.replace('%231', '%232'),
    certificate: url.replace(/&sslrootcert=.*/, ''),
    'no encryption': url.replace(/\?.*/, ''),
    'database "a$b" does not exist': url.replace('/postgres?', '/a$b?'),
  };
  for (const [cause, wrong] of Object.entries(cases)) {
    const error = await fails('UNAVAILABLE', connect(wrong));
    assert.ok(error.message.includes(cause), error.message);
    assert.equal(error.transient, undefined);
    assert.doesNotMatch(inspect(error, { depth: 9 }), /p(@|%40)ss/);
  }
});

test("Prisma's and SQLAlchemy's URLs work", async (t) => {
  const prisma = `${url.replace('postgres:', 'postgresql:')}&schema=public&connection_limit=5&pool_timeout=2`;
  for (const kept of [prisma, url.replace('postgres:', 'postgresql+psycopg2:')])
    await isFree((await open(t, kept)).mutex('x'));
});

test('bad options are INVALID before any connection', async () => {
  const cases = [
    [{}, /exactly one of/],
    [{ url, pool: new pg.Pool() }, /exactly one of/],
    [{ url: undefined }, /missing or empty/],
    [{ url, engin: 'lease' }, /did you mean "engine"/],
    [{ url: `${url}&engin=lease` }, /did you mean "engine"/],
    [{ url: `${url}&engine=leases` }, /did you mean "lease"/],
    [{ url: `${url}&pooler=transaction` }, /choices are session/],
    [{ url, createSchema: 'maybe' }, /true or false/],
    [{ url, table: 'a.b.c' }, /schema\.name/],
    [{ url, table: '.b' }, /empty/],
    [{ url, table: 'x'.repeat(64) }, /limit is 63/],
    [{ url: 'mysql://127.0.0.1' }, /starts with postgres:/],
    [{ client: new pg.Pool() }, /give a Pool as pool/],
  ];
  for (const [options, message] of cases)
    assert.throws(() => postgres(options), { code: 'INVALID', message });
});
