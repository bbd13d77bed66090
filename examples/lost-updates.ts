// Four processes each add 1 to a counter 25 times: first without a lock, and then with one.
//   npx tsx lost-updates.ts
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'holdfast';

const WORKERS = 4;
const ROUNDS = 25;

async function increment(counter: string): Promise<void> {
  const count = Number(await readFile(counter, 'utf8'));
  await sleep(5); // Whatever another process writes now is about to be overwritten.
  await writeFile(`${counter}.${process.pid}`, String(count + 1));
  await rename(`${counter}.${process.pid}`, counter);
}

async function work(counter: string, way: string | undefined): Promise<void> {
  await using locks = await connect(process.env.HOLDFAST_URL ?? 'file:');
  process.send?.('ready');
  await once(process, 'message');

  for (let round = 0; round < ROUNDS; round++) {
    if (way === 'with') await locks.mutex('counter').run(() => increment(counter));
    else await increment(counter);
  }
}

async function race(way: 'with' | 'without'): Promise<void> {
  const folder = await mkdtemp(join(tmpdir(), 'holdfast-example-'));
  const counter = join(folder, 'counter');
  await writeFile(counter, '0');

  const workers = Array.from({ length: WORKERS }, () => fork(import.meta.filename, [counter, way]));
  await Promise.all(workers.map((worker) => once(worker, 'message')));
  for (const worker of workers) worker.send('go');
  await Promise.all(workers.map((worker) => once(worker, 'exit')));

  console.log(`${way} the lock: ${await readFile(counter, 'utf8')} of ${WORKERS * ROUNDS} updates kept`);
  await rm(folder, { recursive: true });
}

const [counter, way] = process.argv.slice(2);
if (counter) {
  await work(counter, way);
} else {
  await race('without');
  await race('with');
}
