import { conform } from '../../support/conform.ts';
import { LEASE } from '../../support/traits.ts';

const shared = globalThis as Record<symbol, Map<string, { records: Map<string, unknown> }>>;

conform({
  name: 'memory',
  url: 'memory:conformance',
  engine: 'lease',
  capabilities: LEASE,
  processes: false,
  remains: async () => [
    ...(shared[Symbol.for('holdfast.memory.v1')]?.get('conformance')?.records.keys() ?? []),
  ],
});
