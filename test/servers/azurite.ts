import { createRequire } from 'node:module';
import { freePort, HOST } from './ports.ts';
import { tempFolder } from './process.ts';
import { Server } from './server.ts';

const account = 'holdfast';
const key = Buffer.from('a key that only tests use').toString('base64');

/**
 * Azurite, Azure's emulator of Blob Storage. `url` is the account's endpoint, and it has no containers yet.
 * It forgets everything when it stops, unless `persist` is set.
 */
export async function startAzurite({ persist = false } = {}) {
  const port = await freePort();
  const url = `http://${HOST}:${port}/${account}`;
  const main = createRequire(import.meta.url).resolve('azurite/dist/src/blob/main.js');
  const flags = ['--silent', '--disableTelemetry', '--skipApiVersionCheck'];
  if (!persist) flags.push('--inMemoryPersistence');
  const server = new Server({
    url,
    port,
    folder: tempFolder('azurite'),
    command: [process.execPath, main, '--blobHost', HOST, '--blobPort', `${port}`, ...flags],
    env: { AZURITE_ACCOUNTS: `${account}:${key}` },
    ready: async () => (await fetch(`${url}?comp=list`)).text(),
  });
  const connectionString = `DefaultEndpointsProtocol=http;AccountName=${account};AccountKey=${key};BlobEndpoint=${url}`;
  return Object.assign(await server.start(), { endpoint: url, account, key, connectionString });
}
