import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { codeBlocksIn } from '../../../scripts/project.js';
import { queryPostgres, startPostgres } from '../../support/servers/postgres.ts';

/** The README's first example, with a PostgreSQL for it and a loopback server in place of the one that it calls. */
export async function firstExample() {
  const postgres = await startPostgres();
  const count = async (rows: string) => (await queryPostgres(postgres.url, `SELECT FROM ${rows}`)).length;
  const calls: boolean[] = [];
  const server = createServer(async (_request, response) => {
    calls.push((await count("pg_locks WHERE locktype = 'advisory' AND granted")) > 0);
    response.end();
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');

  const [{ code }] = codeBlocksIn('README.md');
  assert.match(code, /fetch\(.https:/);
  return {
    code: code.replace(/https:\/\/[^/]+/g, `http://127.0.0.1:${(server.address() as AddressInfo).port}`),
    env: { DATABASE_URL: postgres.url },
    connections: () =>
      count("pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()"),
    /** Asserts that `work` makes the example call the server, and only while it holds a lock. */
    async isRunBy(work: () => Promise<unknown>) {
      calls.length = 0;
      await work();
      assert.deepEqual([...new Set(calls)], [true]);
    },
    async close() {
      server.close().closeAllConnections();
      await postgres[Symbol.asyncDispose]();
    },
  };
}
