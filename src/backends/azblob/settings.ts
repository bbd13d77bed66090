import { invalid } from '../../core/errors.ts';
import type { Config } from '../../kit/config.ts';
import type { Connection } from '../../kit/lazy-client.ts';
import { checkPattern, httpUrl, text } from '../../kit/settings.ts';
import type { StorePlace } from '../../kit/store/spec.ts';
import type { ContainerClient } from './client.ts';
import type { Container } from './driver.ts';

export const SETTINGS = {
  folder: text({ urlForm: 'azblob://CONTAINER/FOLDER' }),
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
  if (user !== undefined && account !== user) throw invalid('the URL names two accounts: remove one');
  if (password && sas) throw invalid('the URL has both an account key and a SAS token: remove one');
  return { ...common, container, account, key: password, sas, endpoint };
}

/** The account may come from the environment or from a user's client. The address's query holds the SAS token. */
export function place(
  { container, folder }: BlobTarget,
  connection: Connection<Container>,
): Promise<StorePlace> {
  return connection.use(async ({ url }) => {
    const { origin, pathname, protocol } = new URL(url);
    const server = origin + pathname.replace(/\/[^/]*\/?$/, '');
    return { server, container, folder, tls: protocol === 'https:' };
  });
}
