// Servers: zookeeper

import { clusterCases } from '../../support/queue/failover.ts';
import { startZookeeperCluster } from '../../support/servers/zookeeper.ts';

clusterCases(await startZookeeperCluster());
