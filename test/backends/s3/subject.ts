import type { Subject } from '../../../src/testing/index.ts';
import type { startMotoS3 } from '../../support/servers/s3.ts';
import { LEASE } from '../../support/sql-subjects.ts';

export function s3Subject(
  name: string,
  url: string,
  server?: Awaited<ReturnType<typeof startMotoS3>>,
): Subject {
  return {
    name,
    url,
    engine: 'lease',
    capabilities: LEASE,
    leaseMs: 3000,
    expiryLagMs: 2000,
    pushes: false,
    slow: true,
    ...(server && { addresses: [new URL(server.endpoint).host], remains: server.keys }),
  };
}
