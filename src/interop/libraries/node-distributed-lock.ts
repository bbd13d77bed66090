import { toMsBetween } from '../../core/duration.ts';
import { YEAR_MS } from '../../core/options.ts';
import type { Library } from '../format.ts';
import { upTo } from '../keys.ts';
import { foreignTable } from '../records/sql.ts';

/**
 * node-distributed-lock. A row says only when it was written, and its holders never renew, so a row is judged by
 * their `ttl` and not by our lease.
 */
export const nodeDistributedLock: Library = {
  postgres: {
    key: upTo(36),
    options: ['ttl'],
    records(access, context, { ttl = '20m' }) {
      const ttlMs = toMsBetween(ttl, 'ttl', 1000, YEAR_MS);
      const { name: table, hits, ready, close } = foreignTable(access, context, 'distributed_lock', '""');
      const whereMine = 'WHERE mutex = $1 AND node_id = $2 RETURNING 1';
      const upsert = `INSERT INTO ${table} AS held (mutex, node_id, ts) VALUES ($1, $2, now())
                      ON CONFLICT (mutex) DO UPDATE SET node_id = $2, ts = now()
                      WHERE held.node_id = $2 OR held.ts < now() - $3 * interval '1 ms' RETURNING 1`;
      return {
        // Its clients give up a try whenever anybody else is using the table.
        pollMs: 250,
        longestLeaseMs: ttlMs,
        ready,
        take: ({ key, id }) => hits(upsert, key, id, ttlMs),
        renew: ({ key, id }) => hits(`UPDATE ${table} SET ts = greatest(ts, now()) ${whereMine}`, key, id),
        drop: ({ key, id }) => hits(`DELETE FROM ${table} ${whereMine}`, key, id),
        close,
      };
    },
  },
};
