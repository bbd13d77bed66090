// Servers: etcd

import { clusterCases } from '../../support/queue/failover.ts';
import { startEtcdCluster } from '../../support/servers/etcd.ts';

clusterCases(await startEtcdCluster());
