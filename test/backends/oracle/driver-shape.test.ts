// The simulator replaces the driver's network layer, and imitates the private path to its socket. This checks the
// imitation against the real layer, which opens its socket before it needs any answer.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createRequire } from 'node:module';
import { createServer, Socket } from 'node:net';
import { test } from 'node:test';
import { freePort, HOST } from '../../support/servers/ports.ts';

const require = createRequire(import.meta.url);

test("the real driver keeps its socket where the simulator's does", async (t) => {
  const oracledb = require('oracledb');
  const { prototype } = require('oracledb/lib/thin/connection.js');
  const { connect } = prototype;
  let impl;
  t.mock.method(prototype, 'connect', function (...args) {
    impl = this;
    return connect.apply(this, args);
  });
  const port = await freePort();
  const server = createServer().listen(port, HOST);
  const accepted = once(server, 'connection');
  const login = { user: 'app', password: 'unused', connectString: `${HOST}:${port}/none` };
  const refused = assert.rejects(oracledb.getConnection(login));
  const [socket] = await accepted;
  await once(socket, 'data');
  const stream = impl.nscon?.ntAdapter?.stream;
  server.close();
  socket.destroy();
  await refused;
  assert.ok(stream instanceof Socket);
});
