import type { Subject } from '../../../src/testing/index.ts';
import { serverFor } from '../../support/servers/server.ts';
import { SqlserverSimulator } from '../../support/simulators/sqlserver.ts';
import { withLeases } from '../../support/sql-subjects.ts';
import { SESSION } from '../../support/traits.ts';

const { url, server } = await serverFor('sqlserver', () => new SqlserverSimulator().start());

export const sessions: Subject = {
  name: server ? 'sqlserver, simulated' : 'sqlserver',
  url,
  engine: 'session',
  capabilities: [...SESSION, 'shared', 'update', 'intent'],
  expires: false,
  shows: ['owner', 'waiters'],
  nativeKey: (serial) => `Native 'é' ${serial}`,
  restart: server && (() => server.restart()),
};

// The driver, the simulator and every polling waiter share one thread, which a short lease has no room for.
export const leases = { ...withLeases(sessions, server && (async () => server.table.ids)), leaseMs: 3000 };
