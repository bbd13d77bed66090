import { startRedisCluster } from '../servers/redis.ts';
import { conform } from '../support/conform.ts';
import { otherDrivers, subject } from './redis/subject.ts';

const { url, nodes } = await startRedisCluster();

conform({ ...subject('Redis Cluster', url, nodes), addresses: [] });
for (const other of otherDrivers('Redis Cluster', url, nodes)) conform({ ...other, addresses: [] });
