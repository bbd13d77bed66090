// Servers: moto

import { loadRelease1 } from '../../support/release.ts';
import { startMoto } from '../../support/servers/moto.ts';
import { rollingDeploy } from './rolling.ts';

const { url } = await startMoto();
const { dynamodb } = await loadRelease1('holdfast/dynamodb');
await dynamodb({ url }).setup.init({});

rollingDeploy({ name: 'DynamoDB (moto)', url });
