// Servers: etcd

import { startEtcd } from '../../support/servers/etcd.ts';
import { rollingDeploy } from './rolling.ts';

rollingDeploy({ name: 'etcd', url: (await startEtcd()).url, lacks: ['detach'] });
