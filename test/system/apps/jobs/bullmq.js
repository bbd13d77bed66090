// Two workers from the guide share the jobs of two accounts.
import assert from 'node:assert/strict';
import { Queue } from 'bullmq';
import { connect } from 'holdfast';
import { Redis } from 'ioredis';
import { startWorker } from './worker.js';

const url = process.env.REDIS_URL;
const connection = new Redis(url, { maxRetriesPerRequest: null });
const queue = new Queue('sync', { connection });
const accounts = ['a', 'a', 'a', 'b', 'b', 'b'];
await queue.addBulk(accounts.map((account) => ({ name: 'sync', data: { account } })));

const running = new Set();
const synced = [];
async function sync(account) {
  assert.ok(!running.has(account));
  running.add(account);
  // The first job lasts until some other job has been put back.
  while (synced.length === 0 && (await queue.getDelayedCount()) === 0);
  running.delete(account);
  synced.push(account);
}

const replicas = await Promise.all([connect(url), connect(url)]);
const workers = replicas.map((locks) => startWorker(connection, locks, sync));
await new Promise((resolve, reject) => {
  let completed = 0;
  for (const worker of workers) {
    worker.on('completed', () => ++completed === accounts.length && resolve());
    worker.on('failed', (_job, error) => reject(error));
  }
});
assert.deepEqual(synced.sort(), accounts);

for (const closable of [...workers, queue, ...replicas]) await closable.close();
connection.disconnect();
console.log('ok');
