// An API allows 4 calls a second for the whole account. Each replica wants 4 at once, so together they take turns.
//   npx tsx replicas.ts api-limit.ts
import { connect } from 'holdfast';

const log = (text: string) => console.log(`${process.env.REPLICA}: ${new Date().toISOString()} ${text}`);

await using locks = await connect(process.env.HOLDFAST_URL ?? 'file:');
const geocoder = locks.rateLimiter('geocoder', { limit: 4, per: '1s' });

async function geocode(city: string): Promise<void> {
  await geocoder.take({ timeout: '1m' });
  log(`GET /geocode?q=${city}`); // Your call to the API.
}

log('wants 4 calls');
await Promise.all(['Lagos', 'Lima', 'Oslo', 'Pune'].map(geocode));
