// Servers: postgres, mysql

import assert from 'node:assert/strict';
import { symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { backendByUrl } from '../../../src/connect.ts';
import { connect } from '../../../src/index.ts';
import { startMysql } from '../../support/servers/mysql.ts';
import { startPostgres } from '../../support/servers/postgres.ts';
import { exec, tempFolder } from '../../support/servers/process.ts';
import { storeCases } from './store-cases.ts';

const here = (path: string) => fileURLToPath(new URL(path, import.meta.url));
const [postgresql, mysql] = await Promise.all([startPostgres(), startMysql()]);

const schema = (url: string, ...flags: string[]) =>
  exec(process.execPath, [here('../../../dist/cli.cjs'), 'schema', '--url', url, ...flags]);

/** Runs a tool of the tests' own in a project that has these files, and returns what it printed. */
async function runTool(files: Record<string, string>, script: string, ...args: string[]) {
  const cwd = tempFolder('models');
  symlinkSync(here('../../node_modules'), join(cwd, 'node_modules'));
  for (const [name, text] of Object.entries(files)) writeFileSync(join(cwd, name), text);
  // Validating never runs Prisma's schema engine, but would download it unless one is named.
  const offline = { CHECKPOINT_DISABLE: '1', PRISMA_SCHEMA_ENGINE_BINARY: process.execPath };
  const env = { HOME: cwd, PATH: process.env.PATH, ...offline };
  return exec(process.execPath, [join('node_modules', script), ...args], { cwd, env });
}

for (const [dialect, { url, query }] of Object.entries({ postgresql, mysql })) {
  describe(dialect, async () => {
    const { setup } = await backendByUrl(url);
    const push = async () =>
      runTool(
        { 'schema.ts': await schema(url, '--format', 'drizzle') },
        'drizzle-kit/bin.cjs',
        ...['push', '--dialect', dialect, '--schema', 'schema.ts', '--url', url, '--verbose'],
      );

    test('drizzle-kit push leaves the tables alone', async () => {
      await setup.init({});
      assert.match(await push(), /No changes detected/);
    });

    test('the tables that drizzle-kit push makes from the models work', async () => {
      for (const statement of setup.schema({ drop: true }).trim().split('\n')) await query(statement);
      await push();
      const leases = `${url}?engine=lease&createSchema=false`;
      await storeCases(await connect(leases), leases, 'a');
    });

    test('Prisma accepts the models', async () => {
      const inSchema = dialect === 'postgresql';
      const models = [setup, ...(inSchema ? [(await backendByUrl(`${url}?table=ops.a"b`)).setup] : [])];
      for (const [i, { models: print }] of models.entries()) {
        const source = `datasource db {\n  provider = "${dialect}"\n${i > 0 ? '  schemas = ["ops"]\n' : ''}}\n`;
        const files = { 'schema.prisma': source + print('prisma') };
        assert.match(await runTool(files, 'prisma/build/index.js', 'validate'), /is valid/);
      }
    });
  });
}

test('--format is refused where it cannot be honoured', async () => {
  await assert.rejects(schema('memory:', '--format', 'prisma'), /only PostgreSQL and MySQL/);
  await assert.rejects(schema(mysql.url, '--format', 'typeorm'), /prisma or drizzle/);
  await assert.rejects(schema(mysql.url, '--format', 'prisma', '--drop'), /--drop/);
});
