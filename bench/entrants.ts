import type { Backend, PartName } from './settings.ts';
import type { Library, Tuning } from './worker/libraries.ts';

/** A library with its settings. */
export interface Entrant {
  label: string;
  library: Library;
  tuning: Tuning;
  /** The ratios compare these. `tuned` is a peer with better settings than its defaults. */
  role: 'holdfast' | 'linger' | 'peer' | 'tuned' | 'other';
  /** The scenarios that it runs. Default: all. */
  only?: PartName[];
}

/** The default of pg, mysql2 and Knex alike. */
const POOL_SIZE = 10;

export const HOLDFAST: Entrant = { label: 'holdfast', library: 'holdfast', tuning: {}, role: 'holdfast' };

export function holdfastOn(backend: Backend): Entrant {
  return backend.endsWith('-lease') ? { ...HOLDFAST, tuning: { engine: 'lease' } } : HOLDFAST;
}

export const LINGER = '20ms';

export const LINGERING: Entrant = {
  label: 'holdfast, linger',
  library: 'holdfast',
  tuning: { linger: LINGER },
  role: 'linger',
  only: ['solo', 'crowd'],
};

/** holdfast's own requests, with no library around them. */
export function floorOn(backend: Backend): Entrant {
  return { ...holdfastOn(backend), label: 'floor', library: 'floor', role: 'other', only: ['solo', 'wide'] };
}

function polling(library: Library, retryMs: number): Entrant {
  return {
    label: `${library}, ${retryMs} ms`,
    library,
    tuning: { retryMs, poolSize: POOL_SIZE },
    role: 'peer',
  };
}

function pollingFast(library: Library): Entrant {
  return { ...polling(library, 1), role: 'tuned', only: ['hand-off', 'crowd'] };
}

function bare(library: Library): Entrant[] {
  return [
    { label: `bare ${library}`, library, tuning: { poolSize: POOL_SIZE }, role: 'peer' },
    {
      label: `bare ${library}, pool of 64`,
      library,
      tuning: { poolSize: 64 },
      role: 'tuned',
      only: ['wide'],
    },
  ];
}

const verrou = polling('@verrou/core', 250);

/** The strongest peer comes first. proper-lockfile has no default retry interval. */
export const PEERS = {
  redis: [polling('redis-semaphore', 10), polling('redlock', 200), verrou, pollingFast('redis-semaphore')],
  postgres: [...bare('pg'), { label: 'advisory-lock', library: 'advisory-lock', tuning: {}, role: 'other' }],
  mysql: bare('mysql2'),
  'postgres-lease': [verrou, pollingFast('@verrou/core')],
  'mysql-lease': [verrou, pollingFast('@verrou/core')],
  file: [polling('proper-lockfile', 10), pollingFast('proper-lockfile')],
} satisfies Partial<Record<Backend, Entrant[]>>;

/** A back end that other libraries have too. */
export type Contested = keyof typeof PEERS;

export function atDefaults(backend: Contested): Entrant[] {
  return [holdfastOn(backend), ...PEERS[backend].filter(({ role }: Entrant) => role !== 'tuned')];
}
