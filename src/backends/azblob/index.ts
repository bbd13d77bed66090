import type { Backend } from '../../core/contracts.ts';
import { checkOptions } from '../../core/options.ts';
import { storeEngine } from '../../engines/lease/index.ts';
import { checkPattern } from '../shared/lease-url.ts';
import { Remote } from '../shared/remote.ts';
import { type BlobAccess, type ContainerClient, locateContainer } from './client.ts';
import { blobSetup } from './setup.ts';
import { BlobStore } from './store.ts';

export type { ContainerClient };

/** Give `url` or `client`. */
export interface AzblobOptions {
  /** `azblob://CONTAINER[/FOLDER]?account=NAME`. What it leaves out comes from `AZURE_STORAGE_*` variables. */
  url?: string;
  /** Your own client. Its address, credential and options are used, but not its retries. */
  client?: ContainerClient;
  /** Where in the container the blobs go. Default: the URL's path, or `holdfast`. */
  folder?: string;
}

/** Locks as conditional writes to blobs in an Azure Storage container, which `holdfast init` can make. */
export function azblob(options: AzblobOptions): Backend {
  const given = checkOptions(options, ['url', 'client', 'folder']);
  const { place, path } = locateContainer(given);
  const folder = checkPattern(
    given.folder ?? (path || 'holdfast'),
    'the folder',
    /^(?=.{1,256}$)[\w-]+(\/[\w-]+)*\/?$/,
    'up to 256 of a-z A-Z 0-9 _ - in parts joined by /',
  ).replace(/\/?$/, '/');
  return {
    name: 'azblob',
    access: { place, folder: given.folder ?? path } satisfies BlobAccess,
    open: (context) =>
      storeEngine(context, new BlobStore(new Remote(place, context.clock), folder, context.clock)),
    setup: blobSetup(place, folder),
  };
}
