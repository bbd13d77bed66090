import { defineStore, type StoreDefinition } from '../../kit/store/define.ts';
import { admin } from './admin.ts';
import { blobs } from './blobs.ts';
import { adopt, BLOB_ACCESS, type ContainerClient, connect, errors, redact } from './client.ts';
import { configure, place, SETTINGS } from './settings.ts';

export type { ContainerClient };

/** Pass `url` or `client`. */
export interface AzblobOptions {
  /** `azblob://CONTAINER[/FOLDER]?account=NAME`. What it leaves out comes from `AZURE_STORAGE_*` variables. */
  url?: string;
  /** Your own client. Its address, credential and options are used, but not its retries. */
  client?: ContainerClient;
  /** Where in the container the blobs go. Default: the URL's path, or `holdfast`. */
  folder?: string;
}

/** Returns the Azure Blob Storage back end. Locks are blobs in a container, which `holdfast init` can create. */
export const azblob: StoreDefinition<AzblobOptions> = defineStore({
  name: 'azblob',
  accessKind: BLOB_ACCESS,
  title: 'Azure',
  schemes: ['azblob'],
  driver: {
    name: '@azure/storage-blob',
    minVersion: '12.10',
    bundled: () => import('@azure/storage-blob' as string),
  },
  settings: SETTINGS,
  configure,
  place,
  connect,
  adopt,
  errors,
  redact,
  // The service's times are whole seconds.
  clock: { source: 'server', resolutionMs: 1000 },
  // Every request is paid for.
  pollMs: 250,
  // Each request in flight takes a socket.
  maxInFlight: 64,
  ...blobs,
  admin,
});
