import assert from 'node:assert/strict';
import { createLocks } from 'holdfast';
import { postgres } from 'holdfast/postgres';
import pg from 'pg';

async function main() {
  const pool = new pg.Pool({ connectionString: process.argv[2] });
  const locks = createLocks(postgres({ pool }));
  const advisoryLocks = async () =>
    (await pool.query("SELECT FROM pg_locks WHERE locktype = 'advisory'")).rowCount;

  assert.ok((await locks.mutex('job').run(advisoryLocks)) > 0);
  await locks.close();
  assert.equal(await advisoryLocks(), 0);
  await pool.end();
  console.log('ok');
}

main();
