// Servers: postgres, mysql

import { describe, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { conformance, type Subject } from '../../../src/testing/index.ts';
import { startMysql } from '../../support/servers/mysql.ts';
import { startPostgres } from '../../support/servers/postgres.ts';
import { LEASE, SESSION } from '../../support/traits.ts';

const [onPostgres, onMysql] = await Promise.all([
  startPostgres({ settings: { max_connections: 300 } }),
  startMysql(),
]);
const common = {
  module: fileURLToPath(new URL('db-opener.ts', import.meta.url)),
  short: true,
  pushes: false,
  lingers: true,
};
const leases = { ...common, engine: 'lease', capabilities: LEASE } as const;

const subjects: Subject[] = [
  { ...leases, name: 'leases through Kysely on MySQL', url: onMysql.url },
  { ...leases, name: 'leases through postgres.js', url: `${onPostgres.url}?engine=lease` },
  {
    ...common,
    name: 'session locks through postgres.js',
    url: onPostgres.url,
    engine: 'session',
    capabilities: [...SESSION, 'shared', 'update'],
    expires: false,
    ordered: false,
    nativeKey: (serial) => BigInt(serial),
  },
];
for (const subject of subjects)
  conformance(subject, { describe: (title, body) => describe(title, { concurrency: true }, body), test });
