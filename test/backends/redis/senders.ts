import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { Redis } from 'ioredis';
import { redis } from '../../../src/backends/redis/index.ts';
import { type Host, parseUrl } from '../../../src/kit/url.ts';

/** For the conformance suite. The URL's `client` is `upstash` or `glide`. */
export async function backend(url: string) {
  const { hosts, params } = parseUrl(url);
  if (params.get('client') === 'upstash') {
    const { Redis: Upstash } = await import('@upstash/redis');
    const front = await startHttpFront(hosts[0]);
    const upstash = new Upstash({ url: front.url, token: 'dummy', retry: false, enableTelemetry: false });
    return { backend: redis({ send: (args) => upstash.exec(args) }), close: front.close };
  }
  const { GlideClient } = await import('@valkey/valkey-glide');
  const glide = await GlideClient.createClient({ addresses: [...hosts], requestTimeout: 10_000 });
  return { backend: redis({ send: (args) => glide.customCommand(args) }), close: () => glide.close() };
}

/**
 * Serves Upstash's REST protocol on loopback, in front of a real Redis.
 * @see https://upstash.com/docs/redis/features/restapi
 */
async function startHttpFront(address: Host) {
  const client = new Redis({ ...address, protocol: 2, disconnectTimeout: 0 }).on('error', () => {});
  const run = ([name, ...args]: string[]) =>
    client.call(name, ...args).then(
      (result) => ({ result }),
      (error) => ({ error: error.message }),
    );
  const server = createServer(async (request, response) => {
    const body = await json(request);
    const answer = request.url === '/pipeline' ? await Promise.all(body.map(run)) : await run(body);
    response
      .writeHead(answer.error ? 400 : 200, { 'content-type': 'application/json' })
      .end(JSON.stringify(answer));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const close = () => {
    server.close().closeAllConnections();
    client.disconnect();
  };
  return { url: `http://127.0.0.1:${server.address().port}`, close };
}
