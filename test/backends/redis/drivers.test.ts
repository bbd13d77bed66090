// Servers: redis, openssl

import { conform } from '../../support/conform.ts';
import { startRedis } from '../../support/servers/redis.ts';
import { certificates } from '../../support/servers/tls.ts';
import { CLIENTS, otherDrivers, subject } from './subject.ts';

const [plain, secure] = await Promise.all([startRedis(), startRedis({ tls: true, password: 'p@ss/word' })]);
const overTls = `${secure.url}/3?cacert=${encodeURIComponent((await certificates()).caFile)}`;

// In full, since by default it queues commands while offline and resends those that were unanswered.
conform({ ...subject('Redis through an ioredis that resends', plain.url, [plain]), module: CLIENTS });
for (const other of otherDrivers('Redis', plain.url, [plain])) conform(other);
for (const driver of ['ioredis', 'redis']) {
  conform({ ...subject(`Redis over TLS through ${driver}`, `${overTls}&driver=${driver}`), short: true });
}
