// Servers: postgres

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { type AddressInfo, createServer, connect as dial, type Socket } from 'node:net';
import { type TestContext, test } from 'node:test';
import pg from 'pg';
import { postgres } from '../../../src/backends/postgres/index.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { aborted, comesFree, fails, isFree } from '../../../src/testing/rig/expect.ts';
import { HOST } from '../../support/servers/ports.ts';
import { queryPostgres, startPostgres } from '../../support/servers/postgres.ts';
import { open } from './support.ts';

const server = await startPostgres();
const { url } = server;

const READY_FOR_QUERY = Buffer.from('Z\0\0\0\x05I');

/** A proxy that can log in to the server again without telling its client, as some do after a failover. */
async function startReconnectingProxy(t: TestContext) {
  const reconnects: (() => Promise<void>)[] = [];
  const listener = createServer(async (client) => {
    client.on('error', () => {});
    const [startUp] = await once(client, 'data');
    const logIn = (): Socket => {
      const socket = dial(server.port, HOST).on('error', () => {});
      socket.write(startUp);
      client.on('close', () => socket.destroy());
      return socket;
    };
    let upstream = logIn();
    upstream.pipe(client);
    client.on('data', (data) => upstream.write(data));
    reconnects.push(async () => {
      upstream.unpipe().destroy();
      upstream = logIn();
      for await (const data of upstream.iterator({ destroyOnReturn: false }))
        if (data.includes(READY_FOR_QUERY)) break;
      upstream.pipe(client);
    });
  });
  await once(listener.listen(0, HOST), 'listening');
  t.after(() => void listener.close());
  return {
    url: url.replace(`:${server.port}`, `:${(listener.address() as AddressInfo).port}`),
    reconnect: () => Promise.all(reconnects.splice(0).map((reconnect) => reconnect())),
  };
}

async function sourceFor(t: TestContext, kind: 'url' | 'client', target: string) {
  if (kind === 'url') return { url: target };
  const client = await new pg.Client(target).connect();
  t.after(() => client.end());
  return { client };
}

for (const kind of ['url', 'client'] as const) {
  test(`a server whose lock functions are stubs is refused, by ${kind}`, async (t) => {
    await server.query(`CREATE DATABASE stubbed_${kind}`);
    const stubbed = url.replace(/\/postgres$/, `/stubbed_${kind}`);
    for (const name of ['pg_try_advisory_lock', 'pg_advisory_unlock']) {
      const stub = `CREATE OR REPLACE FUNCTION pg_catalog.${name}(bigint) RETURNS boolean LANGUAGE sql AS 'SELECT true'`;
      await queryPostgres(stubbed, `SET allow_system_table_mods = on; ${stub}`);
    }
    await using locks = createLocks(postgres(await sourceFor(t, kind, stubbed)));
    const { message } = await fails('UNAVAILABLE', locks.mutex('x').acquire());
    assert.match(message, /does not keep advisory locks.*engine=lease/);
    await using leases = await connect(`${stubbed}?engine=lease`);
    await isFree(leases.mutex('x'));
  });

  test(`a session that a proxy has replaced is a loss at the next ping, by ${kind}`, async (t) => {
    const proxy = await startReconnectingProxy(t);
    const locks = await open(t, await sourceFor(t, kind, proxy.url));
    const held = await locks.mutex(kind).acquire();
    await held.renew();
    await proxy.reconnect();
    await comesFree((await open(t, url)).mutex(kind));
    await fails('LOST', held.renew());
    assert.match((await fails('LOST', aborted(held.signal))).message, /replaced it with another/);
  });
}

test('the proof leaves no lock behind', async (t) => {
  await open(t, url);
  await open(t, await sourceFor(t, 'client', url));
  assert.deepEqual(await server.query("SELECT 1 FROM pg_locks WHERE locktype = 'advisory'"), []);
});
