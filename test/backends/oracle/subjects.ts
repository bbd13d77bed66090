import { fileURLToPath } from 'node:url';
import type { Subject } from '../../../src/testing/index.ts';
import { serverFor } from '../../support/servers/server.ts';
import { OracleSimulator } from '../../support/simulators/oracle.ts';
import { withLeases } from '../../support/sql-subjects.ts';
import { SESSION } from '../../support/traits.ts';

const { url, server } = await serverFor('oracle', () => new OracleSimulator().start());

export const sessions: Subject = {
  name: server ? 'oracle, simulated' : 'oracle',
  url,
  module: server && fileURLToPath(new URL('../../support/simulators/oracle-driver.ts', import.meta.url)),
  readsUrl: true,
  engine: 'session',
  capabilities: [...SESSION, 'shared', 'update', 'intent', 'convert'],
  expires: false,
  shows: ['owner', 'since', 'waiters'],
  nativeKey: (serial) => (serial % 2 ? `Native 'é' ${serial}` : BigInt(serial % 2 ** 30)),
  restart: server && (() => server.restart()),
};

export const leases = withLeases(sessions, server && (async () => server.table.ids));
