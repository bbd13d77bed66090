// Every replica writes to an outbox, and only the leader delivers from it. When it stops, another takes over.
//   npx tsx replicas.ts outbox.ts
import { mkdir, readdir, rm, writeFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect, type Held } from 'holdfast';

const replica = process.env.REPLICA;
const shutdown = new AbortController();
process.once('SIGTERM', () => shutdown.abort());

async function pollOutbox(term: Held): Promise<void> {
  // Sent with each message, the token lets a receiver refuse a leader that has been replaced.
  console.log(`${replica}: leads with token ${await term.fence()}`);
  let delivered = 0;
  while (term.isHeld()) {
    const [message] = await readdir('outbox');
    if (message) {
      console.log(`${replica}: delivered ${message}`);
      await rm(`outbox/${message}`);
      if (++delivered === 2) shutdown.abort(); // Stands in for the SIGTERM of a deployment.
    }
    await sleep(100, undefined, { signal: term.signal });
  }
}

await mkdir('outbox', { recursive: true });
for (const order of [1, 2]) await writeFile(`outbox/order-${replica}${order}`, '');

await using locks = await connect(process.env.HOLDFAST_URL ?? 'file:');
await locks.election('outbox').lead(pollOutbox, { signal: shutdown.signal });
