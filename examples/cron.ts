// The cron of every replica fires each minute, and the job runs once. Start it again within 30 s, and all skip.
//   npx tsx replicas.ts cron.ts
import { connect } from 'holdfast';

const replica = process.env.REPLICA;

function sendDigest(): void {
  console.log(`${replica}: sent the digest`);
}

await using locks = await connect(process.env.HOLDFAST_URL ?? 'file:');

// The lock alone would not do: so quick a job is over before the next replica's cron fires.
// The cooldown is longer than the spread between the replicas, and shorter than the job's period.
const { ran } = await locks.mutex('digest').tryRun(sendDigest, { cooldown: '30s' });
if (!ran) console.log(`${replica}: skipped`);
