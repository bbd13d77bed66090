import { conform } from '../support/conform.ts';

const shared = globalThis as Record<symbol, Map<string, { records: Map<string, unknown> }>>;

conform({
  name: 'memory',
  url: 'memory:conformance',
  engine: 'lease',
  capabilities: [
    'shared',
    'update',
    'intent',
    'convert',
    'semaphore',
    'fence',
    'detach',
    'inspect',
    'force-release',
    'store',
  ],
  processes: false,
  remains: async () => [
    ...(shared[Symbol.for('holdfast.memory.v1')]?.get('conformance')?.records.keys() ?? []),
  ],
});
