import { Etcd3 } from 'etcd3';
import { etcd } from '../../../src/backends/etcd/index.ts';
import { formatHost, parseUrl } from '../../../src/kit/url.ts';

/** The back end on an etcd3 client of the user's own. */
export function backend(url: string) {
  const { hosts, path, user, password } = parseUrl(url);
  const auth = user && password ? { username: user, password } : undefined;
  const client = new Etcd3({ hosts: hosts.map(formatHost), auth });
  return { client, backend: etcd({ client, prefix: path }), close: () => client.close() };
}
