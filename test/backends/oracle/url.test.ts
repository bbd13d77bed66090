import assert from 'node:assert/strict';
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { test } from 'node:test';
import { connect } from '../../../src/index.ts';
import { freePort, HOST } from '../../support/servers/ports.ts';

// Here the driver is whole, and gets as far as its first packet.

test('the driver reads our connect string, and a listener that hangs up is an outage', async (t) => {
  let heard = '';
  const listener = createServer((socket) => {
    socket.on('error', () => {});
    socket.on('data', (data) => {
      heard += data;
      if (heard.includes('CONNECT_DATA')) socket.end();
    });
  });
  await once(listener.listen(0, HOST), 'listening');
  t.after(() => listener.close());
  const { port } = listener.address() as AddressInfo;
  for (const rest of [
    '/shop.example',
    '/shop.example?retry_count=0&engine=lease',
    '?service_name=shop.example',
  ]) {
    heard = '';
    await assert.rejects(connect(`oracle://app:secret@${HOST}:${port}${rest}`), { transient: true });
    assert.match(heard, /SERVICE_NAME=shop\.example/);
  }
});

test('a closed port is an outage, and a URL with no host is INVALID', async () => {
  await assert.rejects(connect(`oracle://app:secret@${HOST}:${await freePort()}/shop`), { transient: true });
  await assert.rejects(connect('jdbc:oracle:thin:app/secret@db'), {
    code: 'INVALID',
    message: /^(?!.*secret)/,
  });
});
