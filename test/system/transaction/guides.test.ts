// Servers: postgres

import assert from 'node:assert/strict';
import { mkdirSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { root } from '../../../scripts/project.js';
import { startPostgres } from '../../support/servers/postgres.ts';
import { exec, tempFolder } from '../../support/servers/process.ts';
import { compileGuide, run, write } from '../apps/project.ts';

const { url, query } = await startPostgres();
await query('CREATE TABLE account (id int PRIMARY KEY, balance int NOT NULL)');

const SCHEMA = `generator client {
  provider = "prisma-client"
  output = "client"
  importFileExtension = "js"
}
datasource db {
  provider = "postgresql"
}
model Account {
  id Int @id
  balance Int
  @@map("account")
}
`;
const WITHDRAW_SIX_TIMES = `import { withdraw } from './withdraw.js';
const outcomes = await Promise.all(Array.from({ length: 6 }, () => withdraw(1, 10)));
console.log(outcomes.filter(Boolean).length);
process.exit();`;

/** A project that finds the tests' packages in the folder above it, and holdfast in its own. */
function newProject(): string {
  const cwd = join(tempFolder('guide'), 'app');
  mkdirSync(join(cwd, 'node_modules'), { recursive: true });
  symlinkSync(join(root, 'test/node_modules'), join(dirname(cwd), 'node_modules'));
  symlinkSync(root, join(cwd, 'node_modules/holdfast'));
  write(cwd, { 'package.json': '{ "type": "module" }', 'main.js': WITHDRAW_SIX_TIMES });
  return cwd;
}

async function generateClient(cwd: string) {
  const command = [join(root, 'dist/cli.cjs'), 'schema', '--url', url, '--format', 'prisma'];
  write(cwd, { 'schema.prisma': SCHEMA + (await exec(process.execPath, command)) });
  // Generating never runs the schema engine, but would download it unless one is named.
  const offline = { CHECKPOINT_DISABLE: '1', PRISMA_SCHEMA_ENGINE_BINARY: process.execPath };
  await run(cwd, ['../node_modules/prisma/build/index.js', 'generate', '--no-hints'], offline);
}

for (const guide of ['prisma', 'drizzle']) {
  test(`the ${guide} guide never overdraws an account`, async () => {
    await query('INSERT INTO account VALUES (1, 70) ON CONFLICT (id) DO UPDATE SET balance = 70');
    const cwd = newProject();
    if (guide === 'prisma') await generateClient(cwd);
    await compileGuide(cwd, guide);
    const withdraw = () => run(cwd, ['--no-warnings', 'main.js'], { DATABASE_URL: url });
    const [one, other] = await Promise.all([withdraw(), withdraw()]);
    assert.equal(Number(one) + Number(other), 7);
    assert.deepEqual(await query('SELECT balance FROM account'), [{ balance: 0 }]);
  });
}
