// Servers: zookeeper

import { startZookeeper } from '../../support/servers/zookeeper.ts';
import { rollingDeploy } from './rolling.ts';

rollingDeploy({ name: 'ZooKeeper', url: (await startZookeeper()).url, lacks: ['detach'] });
