import type { Library, Tuning } from './worker/libraries.ts';

/** A library with its settings. */
export interface Entrant {
  label: string;
  library: Library;
  tuning: Tuning;
  /** Set if this is a peer with better settings than its defaults: they matter only in these scenarios. */
  tunedFor?: string[];
}

/** The default of pg, mysql2 and Knex alike. */
const POOL_SIZE = 10;

export const HOLDFAST: Entrant = { label: 'holdfast', library: 'holdfast', tuning: {} };

function polling(library: Library, retryMs: number): Entrant[] {
  const retrying = (retryMs: number) => ({
    label: `${library}, ${retryMs} ms`,
    library,
    tuning: { retryMs, poolSize: POOL_SIZE },
  });
  return [retrying(retryMs), { ...retrying(1), tunedFor: ['hand-off', 'crowd'] }];
}

function bare(library: Library): Entrant[] {
  const pooling = (poolSize: number) => ({
    label: `bare ${library}, pool of ${poolSize}`,
    library,
    tuning: { poolSize },
  });
  return [pooling(POOL_SIZE), { ...pooling(64), tunedFor: ['wide'] }];
}

const verrou = polling('@verrou/core', 250);

/** Each library at its defaults, and tuned. proper-lockfile has no default retry interval. */
export const PEERS = {
  redis: [...polling('redis-semaphore', 10), ...polling('redlock', 200), ...verrou],
  postgres: [...bare('pg'), { label: 'advisory-lock', library: 'advisory-lock', tuning: {} }, ...verrou],
  mysql: [...bare('mysql2'), ...verrou],
  file: polling('proper-lockfile', 10),
} satisfies Record<string, Entrant[]>;

export type Arena = keyof typeof PEERS;

export function atDefaults(arena: Arena): Entrant[] {
  return [HOLDFAST, ...PEERS[arena].filter((peer: Entrant) => !peer.tunedFor)];
}
