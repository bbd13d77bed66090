import { clusterCases } from '../engines/queue-failover.ts';
import { startZookeeperCluster } from '../servers/zookeeper.ts';

clusterCases(await startZookeeperCluster());
