// Consumes `jobs`, logging each start and end. With a number, it is killed in the middle of that many-th row.
import { on } from 'node:events';
import { connect } from '../../../src/index.ts';
import { consume, tableRows } from '../../../src/recipes/consume/index.ts';
import { openPool, rows } from '../transaction/pools.ts';

/** A worker finishes no more than this until the kills are over, so that a slow one still has rows to be killed in. */
const ROWS_BEFORE_KILLS = 100;

const [url, lastRow] = process.argv.slice(2);
const locks = await connect(url);
const pool = openPool(url);
const log = (id, step: string) =>
  rows(pool, `INSERT INTO log (job, pid, step) VALUES (${id}, ${process.pid}, '${step}')`);
const messages = on(process, 'message');
const [go, killsAreOver] = [messages.next(), messages.next()];
let started = 0;

async function handle({ id }) {
  await log(id, 'start');
  if (++started === Number(lastRow)) process.kill(process.pid, 'SIGKILL');
  if (started > ROWS_BEFORE_KILLS) await killsAreOver;
  await log(id, 'end');
}

process.send?.('ready');
await go;
await consume(locks, tableRows(pool, { table: 'jobs' }), handle, { concurrency: 3 });
await Promise.all([locks.close(), pool.end()]);
process.disconnect();
