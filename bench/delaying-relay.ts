import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';

/** Forwards to a server on loopback, and holds back each request. Timers of one length fire in order. */
export async function startDelayingRelay(target: string, delayMs: number) {
  const url = new URL(target);
  const upstream = { host: url.hostname, port: Number(url.port), noDelay: true };
  const listener = createServer({ noDelay: true }, (client) => {
    const server = connect(upstream);
    client.on('data', (data) => setTimeout(() => server.write(data), delayMs));
    server.pipe(client);
    client.on('close', () => server.destroy()).on('error', () => server.destroy());
    server.on('error', () => client.destroy());
  });
  await once(listener.listen(0, url.hostname), 'listening');
  url.port = `${(listener.address() as AddressInfo).port}`;
  return { url: url.href, [Symbol.dispose]: () => void listener.close() };
}
