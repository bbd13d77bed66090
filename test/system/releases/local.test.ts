import { tempFolder } from '../../support/servers/process.ts';
import { rollingDeploy } from './rolling.ts';

rollingDeploy({ name: 'memory', url: 'memory:releases', pushes: true });
rollingDeploy({ name: 'files', url: `file://${tempFolder('file')}`, lacks: ['detach'] });
rollingDeploy({ name: 'files with leases', url: `file://${tempFolder('file')}?engine=lease` });
