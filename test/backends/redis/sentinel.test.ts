// Servers: redis

import { conform } from '../../support/conform.ts';
import { startRedisSentinel } from '../../support/servers/redis.ts';
import { otherDrivers, subject } from './subject.ts';

const { url, primary, sentinel, name } = await startRedisSentinel();
// A busy machine must not be taken for a dead primary.
await sentinel.command('SENTINEL', 'SET', name, 'down-after-milliseconds', 60_000);

const waiting = `${url}?replicas=1`;
for (const one of [
  subject('Sentinel', waiting, [primary]),
  ...otherDrivers('Sentinel', waiting, [primary]),
]) {
  conform({ ...one, addresses: [] });
}
