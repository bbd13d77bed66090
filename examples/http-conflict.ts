// An export that must not run twice at once, on this server or another. A second request gets 409 and does not queue.
//   npx tsx http-conflict.ts
import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { pipeline } from 'node:stream/promises';
import { connect } from 'holdfast';

await using locks = await connect(process.env.HOLDFAST_URL ?? 'file:');

function* pagesOfOrders(): Iterable<string> {
  for (let page = 0; page < 1000; page++) yield 'order,customer,total\n'.repeat(2000);
}

async function exportOrders(response: ServerResponse): Promise<void> {
  const { ran } = await locks
    .mutex('export:orders')
    .tryRun(({ signal }) => pipeline(pagesOfOrders(), response, { signal, end: false }));
  // The response ends after the release, so a client that asks again at once finds the lock free.
  if (ran) response.end();
  else response.writeHead(409).end('An export is already running.\n');
}

const server = createServer((_request, response) => {
  // An outage is an error, never "busy".
  exportOrders(response).catch((error: unknown) => {
    console.error(error);
    if (response.headersSent) response.destroy();
    else response.writeHead(503).end();
  });
}).listen(0, '127.0.0.1');
await once(server, 'listening');

// The clients. The first export runs for as long as its download is unfinished.
const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/export`;
const first = await fetch(url);
console.log(`the first export: ${first.status}`);
console.log(`while it runs: ${(await fetch(url)).status}`);
await first.arrayBuffer();

const next = await fetch(url);
console.log(`after it: ${next.status}`);
await next.arrayBuffer();
server.close();
