// Servers: minio, rclone

import assert from 'node:assert/strict';
import { test } from 'node:test';
import { s3 } from '../../../src/backends/s3/index.ts';
import { connect, createLocks } from '../../../src/index.ts';
import { startMinio, startRclone } from '../../support/servers/s3.ts';

for (const [name, start, message] of [
  ['MinIO', startMinio, /accepted a delete of an old version/],
  ['rclone', startRclone, /accepted the creation of a record that exists/],
] as const) {
  test(`${name} is refused before anything is granted, and nothing is left in it`, async () => {
    await using server = await start();
    const { url } = server;
    await assert.rejects(connect(url), { code: 'UNSUPPORTED', message });
    await using locks = createLocks(s3({ client: server.admin, bucket: 'holdfast' }));
    await assert.rejects(locks.mutex('x').acquire(), { code: 'UNSUPPORTED', message });
    await assert.rejects(
      locks.guarded('x').update(() => 1),
      { code: 'UNSUPPORTED', message },
    );
    const [finding] = await s3({ url }).setup.diagnose();
    assert.deepEqual([finding.check, finding.level], ['conditional writes', 'error']);
    await locks.close();
    assert.deepEqual(await server.keys(), []);
  });
}
