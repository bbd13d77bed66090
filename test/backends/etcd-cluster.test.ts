import { clusterCases } from '../engines/queue-failover.ts';
import { startEtcdCluster } from '../servers/etcd.ts';

clusterCases(await startEtcdCluster());
