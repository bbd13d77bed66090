// Servers: redis

import { conform } from '../../support/conform.ts';
import { startRedisCluster } from '../../support/servers/redis.ts';
import { otherDrivers, subject } from './subject.ts';

const { url, nodes } = await startRedisCluster();

conform({ ...subject('Redis Cluster', url, nodes), addresses: [] });
for (const other of otherDrivers('Redis Cluster', url, nodes)) conform({ ...other, addresses: [] });
