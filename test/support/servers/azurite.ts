import { createRequire } from 'node:module';
import { freePort, HOST } from './ports.ts';
import { tempFolder } from './process.ts';
import { Server } from './server.ts';

const account = 'holdfast';
const key = Buffer.from('a key that only tests use').toString('base64');

/**
 * Azurite, Azure's emulator of Blob Storage. The URL names the container `holdfast`, which is yet to be made.
 * It forgets everything when it stops, unless `persist` is set.
 */
export async function startAzurite({ persist = false } = {}) {
  const port = await freePort();
  const endpoint = `http://${HOST}:${port}/${account}`;
  const main = createRequire(import.meta.url).resolve('azurite/dist/src/blob/main.js');
  const flags = ['--silent', '--disableTelemetry', '--skipApiVersionCheck'];
  if (!persist) flags.push('--inMemoryPersistence');
  const server = new Server({
    url: `azblob://${account}:${encodeURIComponent(key)}@holdfast?endpoint=${endpoint}`,
    port,
    folder: tempFolder('azurite'),
    command: [process.execPath, main, '--blobHost', HOST, '--blobPort', `${port}`, ...flags],
    env: { AZURITE_ACCOUNTS: `${account}:${key}` },
    ready: async () => (await fetch(`${endpoint}?comp=list`)).text(),
  });
  const connectionString = `DefaultEndpointsProtocol=http;AccountName=${account};AccountKey=${key};BlobEndpoint=${endpoint}`;
  return Object.assign(await server.start(), { endpoint, account, key, connectionString });
}
