import { loadRelease1 } from '../../support/release.ts';
import { startAzurite } from '../../support/servers/azurite.ts';
import { rollingDeploy } from './rolling.ts';

const { url } = await startAzurite();
const { azblob } = await loadRelease1('holdfast/azblob');
await azblob({ url }).setup.init({});

rollingDeploy({ name: 'Azure Blob Storage (Azurite)', url });
