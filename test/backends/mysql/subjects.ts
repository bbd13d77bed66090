import type { Subject } from '../../../src/testing/index.ts';
import { queryMysql } from '../../support/servers/mysql.ts';
import type { Server } from '../../support/servers/server.ts';
import { withLeases } from '../../support/sql-subjects.ts';
import { SESSION } from '../../support/traits.ts';

type Found = { url: string; server?: Server };

export function sessionSubject(name: string, { url, server }: Found): Subject {
  return {
    name,
    url,
    engine: 'session',
    capabilities: SESSION,
    // `wait_timeout` counts whole seconds.
    leaseMs: 2000,
    expiryLagMs: 1000,
    ordered: false,
    shows: ['owner', 'waiters'],
    nativeKey: (serial) => `Native 'é' ${serial}`,
    restart: server && (() => server.restart()),
  };
}

export function leaseSubject(name: string, found: Found): Subject {
  return withLeases(sessionSubject(name, found), async () => {
    const rows = (await queryMysql(found.url, 'SELECT id FROM holdfast_locks')) as { id: Buffer }[];
    return rows.map(({ id }) => String(id));
  });
}
