import { startRedisSentinel } from '../servers/redis.ts';
import { conform } from '../support/conform.ts';
import { otherDrivers, subject } from './redis/subject.ts';

const { url, primary, sentinel, name } = await startRedisSentinel();
// A busy machine must not be taken for a dead primary.
await sentinel.command('SENTINEL', 'SET', name, 'down-after-milliseconds', 60_000);

conform({ ...subject('Sentinel with a replica to wait for', `${url}?replicas=1`, [primary]), addresses: [] });
for (const other of [url, `${url}?replicas=1`].flatMap((one, replicas) =>
  otherDrivers(`Sentinel with replicas=${replicas}`, one, [primary]),
)) {
  conform({ ...other, addresses: [] });
}
