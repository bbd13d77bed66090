import assert from 'node:assert/strict';
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { test } from 'node:test';
import { oracle } from '../../../src/backends/oracle/index.ts';
import { readAddress } from '../../../src/backends/oracle/url.ts';
import { connect } from '../../../src/index.ts';
import { parseUrl } from '../../../src/kit/url.ts';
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

test('settings of TLS reach the driver in a form that it can read', () => {
  const url =
    'oracle://app:secret@db.example:2484/shop?protocol=tcps&ssl_server_cert_dn=CN=db,O=shop&walletLocation=/wallet';
  const { options, tls } = readAddress(parseUrl(url));
  assert.deepEqual(
    [options.connectString, options.walletLocation, tls],
    ['tcps://db.example:2484/shop?ssl_server_cert_dn="CN=db,O=shop"', '/wallet', true],
  );
});

test('a setting that would be ignored is refused with what to write', () => {
  for (const [params, message] of Object.entries({
    'sid=ORCL': /host\/SERVICE/,
    'serviceName=shop': /write service_name/,
    'config_dir=/etc/oracle': /write configDir/,
    'user=app': /USER:PASSWORD/,
    'currentSchema=APP': /table=SCHEMA/,
    'ssl=true': /protocol=tcps/,
    'ssl_server_dn_match=true': /protocol=tcps/,
    'protocol=tls': /tcps/,
    'pool_boundary=statement': /implicit pooling/,
  }))
    assert.throws(
      () => oracle({ url: `oracle://db.example/shop?${params}` }),
      { code: 'INVALID', message },
      params,
    );
  oracle({ url: 'oracle+oracledb://app:secret@db.example/?service_name=shop&encoding=UTF-8&events=true' });
});
