// Takes a short lease, reports its token, and writes when told to, without asking whether it still holds the lock.
import { once } from 'node:events';
import { connect } from '../../../src/index.ts';
import { checkFence } from '../../../src/transaction/index.ts';
import { borrow, openPool, rows } from './pools.ts';

const url = process.argv[2];
const locks = await connect(`${url}?engine=lease`);
const held = await locks.mutex('staff').acquire({ lease: '2s' });
const token = await held.fence();
const tx = await borrow(openPool(url));
process.send?.(token);
await once(process, 'message');
try {
  await rows(tx, 'BEGIN');
  await checkFence(tx, 'staff', token);
  await rows(tx, "UPDATE staff SET title = 'stale'");
  await rows(tx, 'COMMIT');
  process.send?.('written');
} catch (error) {
  process.send?.(error.code);
}
