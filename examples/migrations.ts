// Every replica migrates as it starts. One does the work; the others wait, and find nothing left to do.
//   npx tsx replicas.ts migrations.ts
import { appendFile, readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'holdfast';

const MIGRATIONS = ['001-create-users', '002-create-orders', '003-index-orders'];
const replica = process.env.REPLICA;

async function migrate(signal: AbortSignal): Promise<void> {
  // Read under the lock: a list from before it would miss what the last holder did.
  const applied = (await readFile('applied.txt', { encoding: 'utf8', flag: 'a+' })).split('\n');
  for (const migration of MIGRATIONS.filter((name) => !applied.includes(name))) {
    await sleep(100, undefined, { signal }); // Your migration, which stops if the lock is lost.
    await appendFile('applied.txt', `${migration}\n`);
    console.log(`${replica}: applied ${migration}`);
  }
}

await using locks = await connect(process.env.HOLDFAST_URL ?? 'file:');

// With a timeout, a stuck migration fails the other replicas' start and does not hang it.
await locks.mutex('migrations').run(({ signal }) => migrate(signal), { timeout: '5m' });
console.log(`${replica}: serving`);
