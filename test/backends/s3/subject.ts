import type { Subject } from '../../../src/testing/index.ts';
import type { startMotoS3 } from '../../support/servers/s3.ts';
import { COARSE_STORE } from '../../support/traits.ts';

export function s3Subject(
  name: string,
  url: string,
  server?: Awaited<ReturnType<typeof startMotoS3>>,
): Subject {
  return {
    name,
    url,
    ...COARSE_STORE,
    pushes: false,
    ...(server && { addresses: [new URL(server.endpoint).host], remains: server.keys }),
  };
}
