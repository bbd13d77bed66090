import { liveHeap } from './heap.ts';

const HEAP_SAMPLES = 5;

export function consumerTasks(url: string) {
  return {
    /** Finishes every row of a PostgreSQL table, with a handler that does nothing. */
    async consume({ table, rows, concurrency }: { table: string; rows: number; concurrency: number }) {
      const { default: pg } = await import('pg');
      const { connect } = await import('../../dist/esm/index.js');
      const { consume, tableRows } = await import('../../dist/esm/recipes/consume/index.js');
      const locks = await connect(url);
      const pool = new pg.Pool({ connectionString: url });

      let seen = 0;
      let heapBytes = 0;
      let samplingMs = 0;
      function sampleHeap() {
        if (++seen % (rows / HEAP_SAMPLES) !== 0) return;
        const pausedAt = performance.now();
        heapBytes = Math.max(heapBytes, liveHeap());
        samplingMs += performance.now() - pausedAt;
      }

      const startedAt = performance.now();
      const { processed } = await consume(locks, tableRows(pool, { table }), sampleHeap, { concurrency });
      const ms = performance.now() - startedAt - samplingMs;
      await Promise.all([locks.close(), pool.end()]);
      if (processed !== rows) throw new Error(`consume finished ${processed} of ${rows} rows`);
      return { ms, heapBytes };
    },
  };
}
