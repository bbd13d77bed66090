// Consumes `jobs`, logging each start and end. With a number, it is killed in the middle of that many-th row.
import { once } from 'node:events';
import { connect } from '../../../src/index.ts';
import { consume, tableRows } from '../../../src/recipes/consume/index.ts';
import { openPool, rows } from '../transaction/pools.ts';

const [url, lastRow] = process.argv.slice(2);
const locks = await connect(url);
const pool = openPool(url);
const log = (id, step: string) =>
  rows(pool, `INSERT INTO log (job, pid, step) VALUES (${id}, ${process.pid}, '${step}')`);
let started = 0;

async function handle({ id }) {
  await log(id, 'start');
  if (++started === Number(lastRow)) process.kill(process.pid, 'SIGKILL');
  await log(id, 'end');
}

process.send?.('ready');
await once(process, 'message');
await consume(locks, tableRows(pool, { table: 'jobs' }), handle, { concurrency: 3 });
await Promise.all([locks.close(), pool.end()]);
process.disconnect();
