import assert from 'node:assert/strict';
import type { TestContext } from 'node:test';
import { type PostgresOptions, postgres } from '../../../src/backends/postgres/index.ts';
import { createLocks, type Options } from '../../../src/index.ts';
import { loadDriver } from '../../../src/kit/driver.ts';
import { queryPostgres, startPostgres } from '../../support/servers/postgres.ts';
import { serverFor } from '../../support/servers/server.ts';

/** The copy of `pg` that holdfast loads, which is not the tests' own. */
export const { Client: OurClient } = await loadDriver<typeof import('pg')>('postgres', 'pg');

export const rowsOf = (url: string) => async () =>
  (await queryPostgres(url, 'SELECT id FROM holdfast_locks')).map(({ id }) => id);

/** A server with room for the conformance suite's many clients. Its restart is a crash. */
export async function postgresSubject() {
  const { url, server } = await serverFor('postgres', () =>
    startPostgres({ settings: { max_connections: 300 } }),
  );
  return { url, remains: rowsOf(url), restart: server && (() => server.kill().then(() => server.start())) };
}

/** Connected locks that close with the test. */
export async function open(t: TestContext, source: string | PostgresOptions, options?: Options) {
  const locks = createLocks(postgres(typeof source === 'string' ? { url: source } : source), options);
  t.after(() => locks.close());
  await locks.ready();
  return locks;
}

export async function findingOn(check: string, url: string) {
  const findings = await postgres({ url }).setup?.diagnose?.();
  const finding = findings?.find((found) => found.check === check);
  assert.ok(finding, `no finding on ${check} among ${JSON.stringify(findings)}`);
  return finding;
}
