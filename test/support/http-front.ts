import { once } from 'node:events';
import { createServer, type IncomingMessage, request, type ServerResponse } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';

export interface Reply {
  status: number;
  headers: Record<string, string | string[]>;
  body: string | Buffer;
}

/** Stands in for the server. `forward` asks the real one, and giving no reply cuts the connection. */
export type Intercept = (
  forward: () => Promise<Reply>,
  request: IncomingMessage,
) => Promise<Reply | undefined>;

/** A loopback proxy in front of an emulator. It records requests, and fails as only the real service would. */
export async function startFront(target: string, tls?: { key: string; cert: string }) {
  const { hostname, port, pathname } = new URL(target);
  const requests: IncomingMessage[] = [];
  const intercepts: Intercept[] = [];

  async function serve(incoming: IncomingMessage, response: ServerResponse) {
    const { method, url: path, headers } = incoming;
    const body = await buffer(incoming);
    const forward = async () => {
      const [answer] = await once(request({ hostname, port, method, path, headers }).end(body), 'response');
      return { status: answer.statusCode, headers: answer.headers, body: await buffer(answer) };
    };
    requests.push(incoming);
    const reply = await (intercepts.shift() ?? forward)(forward, incoming);
    if (reply) response.writeHead(reply.status, reply.headers).end(reply.body);
    else response.destroy();
  }

  const server = tls ? createTlsServer(tls) : createServer();
  server.on('request', (incoming, response) => serve(incoming, response).catch(() => response.destroy()));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const origin = `${tls ? 'https' : 'http'}://127.0.0.1:${(server.address() as AddressInfo).port}`;
  return {
    endpoint: origin + pathname.replace(/\/$/, ''),
    requests,
    /** Has each of these take one of the next requests. */
    next: (...handlers: Intercept[]) => void intercepts.push(...handlers),
    [Symbol.dispose]: () => server.close().closeAllConnections(),
  };
}

/** The server acts on the request, and the client never hears. */
export const loseReply: Intercept = (forward) => forward().then(() => undefined);
