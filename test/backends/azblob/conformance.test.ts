import { BlobServiceClient } from '@azure/storage-blob';
import { azblob } from '../../../src/backends/azblob/index.ts';
import { collect } from '../../../src/testing/rig/expect.ts';
import { conform } from '../../support/conform.ts';
import { startAzurite } from '../../support/servers/azurite.ts';
import { serverFor } from '../../support/servers/server.ts';
import { COARSE_STORE } from '../../support/traits.ts';

const { url, server } = await serverFor('azblob', startAzurite);
if (server) await azblob({ url }).setup.init({});

conform({
  name: 'Azure Blob Storage',
  url,
  ...COARSE_STORE,
  pushes: false,
  ...(server && {
    addresses: [new URL(server.endpoint).host],
    async remains() {
      const service = BlobServiceClient.fromConnectionString(server.connectionString);
      return (await collect(service.getContainerClient('holdfast').listBlobsFlat())).map(({ name }) => name);
    },
  }),
});
