import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import type { TestContext } from 'node:test';
import { HOST } from '../../support/servers/ports.ts';

interface ProxyOptions {
  /** Greets clients with a connection id of its own, as most proxies do. */
  hasOwnIds?: boolean;
  /** Changes a statement on its way to the server. */
  rewrite?(sql: string): string;
}

const HEADER_BYTES = 4;
const COMMAND = { quit: 1, query: 3, prepare: 22 };

/**
 * A MySQL proxy that logs in again by itself when the server ends a session, as MaxScale can, and does not tell the
 * client. It replays the login, so the user must have no password.
 */
export async function startProxy(t: TestContext, url: string, { hasOwnIds, rewrite }: ProxyOptions = {}) {
  const port = Number(new URL(url).port);
  const sockets = new Set<Socket>();
  const proxy = { url, reconnects: 0, statements: [] as string[] };
  const track = (socket: Socket) => sockets.add(socket.on('error', () => {})) && socket;

  function serve(client: Socket) {
    let login: Buffer | undefined;
    let upstream = track(connect(port, HOST));
    let ready: Promise<unknown> = once(upstream, 'data').then(([greeting]) => {
      // The id follows the protocol's number and the version, which ends with a NUL.
      if (hasOwnIds) greeting.writeUInt32LE(1_000_000, greeting.indexOf(0, HEADER_BYTES + 1) + 1);
      client.write(greeting);
      forward();
    });

    function forward() {
      upstream.on('data', (data) => client.write(data));
      upstream.on('close', () => {
        if (!client.destroyed) ready = reconnect().catch(() => client.destroy());
      });
    }

    async function reconnect() {
      upstream = track(connect(port, HOST));
      await once(upstream, 'data');
      upstream.write(login);
      await once(upstream, 'data');
      forward();
      proxy.reconnects++;
    }

    client.on('close', () => upstream.destroy());
    client.on('data', async (data) => {
      const command = login && data[HEADER_BYTES];
      login ??= data;
      if (command === COMMAND.quit) return void client.destroy();
      const isSql = command === COMMAND.query || command === COMMAND.prepare;
      const sql = data.toString('latin1', HEADER_BYTES + 1);
      if (isSql) proxy.statements.push(sql);
      await ready;
      if (!isSql || !rewrite) return void upstream.write(data);
      const packet = Buffer.concat([data.subarray(0, HEADER_BYTES + 1), Buffer.from(rewrite(sql), 'latin1')]);
      packet.writeUIntLE(packet.length - HEADER_BYTES, 0, 3);
      upstream.write(packet);
    });
  }

  const server = createServer({ noDelay: true }, (client) => serve(track(client)));
  await once(server.listen(0, HOST), 'listening');
  t.after(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  proxy.url = url.replace(`:${port}`, `:${(server.address() as AddressInfo).port}`);
  return proxy;
}
