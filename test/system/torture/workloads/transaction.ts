import type { Hold } from '../history.ts';
import type { Operation } from './caller.ts';

/** Takes one or two locks in a transaction. They count as held up to the last query that the transaction answered. */
export const transaction: Operation = (caller) => {
  const { transactions, random, leaseMs, worker, record, now } = caller.world;
  const names = [...new Set([caller.name, ...(random.chance(0.3) ? [random.pick(caller.world.names)] : [])])];
  const mode = random.pick(['exclusive', 'exclusive', 'shared'] as const);
  const requestedAt = now();
  return transactions.run(async ({ tryLock, query }) => {
    if (!(await tryLock(names, { mode, ...caller.waitOptions() }))) return false;
    const from = now();
    const holds = names.map((name): Omit<Hold, 'to'> => {
      const lock = transactions.excludesHolders ? name : `${name} (transaction)`;
      return { type: 'hold', id: caller.newId(), worker, name: lock, mode, requestedAt, from };
    });
    // Where they meet only each other, they are longer, or they would seldom meet.
    const longestMs = leaseMs * (transactions.excludesHolders ? 0.01 : 0.3);
    await caller.sleep(random.between(0, longestMs));
    const to = now();
    await query('SELECT 1');
    for (const hold of holds) record({ ...hold, to });
    return true;
  });
};
