import { once } from 'node:events';
import { promisify } from 'node:util';
import driver from 'node-zookeeper-client';
import { zookeeper } from '../../../src/backends/zookeeper/index.ts';
import { formatHost, parseUrl } from '../../../src/kit/url.ts';

/** A connected client of the user's own, with the URL's chroot and login. */
export async function connectClient(url: string, options = {}) {
  const { hosts, path, user, password } = parseUrl(url);
  const client = driver.createClient(hosts.map(formatHost).join() + path, { spinDelay: 50, ...options });
  if (user) client.addAuthInfo('digest', Buffer.from(`${user}:${password}`));
  client.connect();
  await once(client, 'connected');
  return client;
}

export async function backend(url: string) {
  const client = await connectClient(url);
  return { backend: zookeeper({ client }), close: () => client.close() };
}

/** Every node below `path` and its data. A node that another test has made under a login is listed as empty. */
export async function dump(client: driver.Client, path = '/holdfast'): Promise<Record<string, string>> {
  const unlessGone = (error: Error) => {
    if (error.name === 'NO_AUTH') return [];
    return error.name === 'NO_NODE' ? undefined : Promise.reject(error);
  };
  const children = await promisify<string, string[]>(client.getChildren).call(client, path).catch(unlessGone);
  if (!children) return {};
  const data = await promisify<string, Buffer>(client.getData).call(client, path).catch(unlessGone);
  const below = await Promise.all(children.map((child) => dump(client, `${path}/${child}`)));
  return Object.assign({ [path]: String(data ?? '') }, ...below);
}
