// Servers: redis

import { times } from '../../../src/testing/rig/expect.ts';
import { startRedis, startRedisCluster, startRedisSentinel } from '../../support/servers/redis.ts';
import { rollingDeploy } from './rolling.ts';

const [nodes, cluster, replicated] = await Promise.all([
  times(3, () => startRedis()),
  startRedisCluster(),
  startRedisSentinel(),
]);
// A busy machine must not be taken for a dead primary.
await replicated.sentinel.command('SENTINEL', 'SET', replicated.name, 'down-after-milliseconds', 60_000);

rollingDeploy({ name: 'Redis', url: nodes[0].url, pushes: true });
rollingDeploy({ name: 'Redis through node-redis', url: `${nodes[0].url}/2?driver=redis`, pushes: true });
rollingDeploy({ name: 'Redis Cluster', url: cluster.url, pushes: true });
rollingDeploy({ name: 'Redis Sentinel', url: replicated.url, pushes: true });
rollingDeploy({
  name: 'a Redis quorum',
  url: `redis+quorum://${nodes.map((node) => new URL(node.url).host).join()}`,
  lacks: ['semaphore', 'fence', 'store', 'detach', 'inspect'],
});
