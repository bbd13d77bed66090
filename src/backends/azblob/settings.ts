import type { Place } from '../../core/contracts.ts';
import { invalid } from '../../core/errors.ts';
import type { Config } from '../../kit/config.ts';
import { checkPattern, httpUrl, text } from '../../kit/settings.ts';
import type { ContainerClient } from './client.ts';

export const SETTINGS = {
  folder: text(),
  account: text({ isForConnecting: true }),
  sas: text({ isForConnecting: true }),
  endpoint: httpUrl(),
};

/** A folder in a container, and how to log in to it. */
export interface BlobTarget {
  readonly container: string;
  /** With its trailing slash. */
  readonly folder: string;
  readonly isDefaultFolder: boolean;
  readonly account?: string | undefined;
  readonly key?: string | undefined;
  readonly sas?: string | undefined;
  readonly endpoint?: string | undefined;
}

export function configure({ settings, address, client }: Config<typeof SETTINGS>): BlobTarget {
  const named = settings.folder ?? (address?.path.slice(1) || undefined);
  const folder = checkPattern(
    named ?? 'holdfast',
    'the folder',
    /^(?=.{1,256}$)[\w-]+(\/[\w-]+)*\/?$/,
    'up to 256 of a-z A-Z 0-9 _ - in parts joined by /',
  ).replace(/\/?$/, '/');
  const common = { folder, isDefaultFolder: named === undefined };
  if (!address)
    return { ...common, container: (client?.value as ContainerClient | undefined)?.containerName ?? '' };

  const { user, password, hosts } = address;
  if (hosts.length > 1 || hosts[0]?.port !== undefined)
    throw invalid(
      'the URL must be azblob://CONTAINER; an emulator goes in ?endpoint=http://HOST:PORT/ACCOUNT',
    );
  const container = checkPattern(
    hosts[0]?.host,
    'the container',
    /^(?=.{3,63}$)[a-z\d]+(-[a-z\d]+)*$/,
    '3 to 63 of a-z 0-9 and single hyphens',
  );
  const { account = user, sas, endpoint } = settings;
  return { ...common, container, account, key: password, sas, endpoint };
}

export function place({ endpoint, account, container, folder }: BlobTarget): Omit<Place, 'engine'> {
  const server = endpoint ?? (account && `https://${account}.blob.core.windows.net`);
  return { server, container, folder, tls: server ? /^https:/i.test(server) : undefined };
}
