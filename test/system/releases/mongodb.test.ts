// Servers: mongodb

import { startMongodb } from '../../support/servers/mongodb.ts';
import { rollingDeploy } from './rolling.ts';

rollingDeploy({ name: 'MongoDB', url: (await startMongodb()).url });
