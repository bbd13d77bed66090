// What the servers that keep a tree of keys, etcd and ZooKeeper, have in common.
import { invalid } from '../core/errors.ts';
import { FORMAT_VERSION, readRecord } from '../core/format.ts';
import { checkText } from '../core/names.ts';
import { quote } from '../util/text.ts';
import { type Address, formatHost } from './url.ts';

/** Where things are kept in a server's tree. This is a released format. */
export interface Layout {
  readonly root: string;
  /** An entry is at `queues/KEY/ID`. */
  readonly queues: string;
  /** A record of the store is at `records/KEY`. */
  readonly records: string;
}

const LONGEST_PATH_BYTES = 256;

export function layoutUnder(path: unknown): Layout {
  const parts = checkText(path, 'the path', LONGEST_PATH_BYTES).split('/').filter(Boolean);
  const root = ['', ...parts.map((part) => checkWord(part, 'each part of the path')), 'holdfast'].join('/');
  return { root, queues: `${root}/queues`, records: `${root}/records` };
}

/** Admits only what means the same in a path, a shell and an administrator's script. */
export function checkWord(word: string, what: string): string {
  if (/^\w[\w.@-]*$/.test(word)) return word;
  throw invalid(
    `${what} must be letters, digits and _, with . @ - allowed after the first, not ${quote(word)}`,
  );
}

/** A record of the store as one value: a line of JSON for the back end, and then the body untouched. */
export function encodeRecord(header: object, body: string): string {
  return `${JSON.stringify({ v: FORMAT_VERSION, ...header })}\n${body}`;
}

export function decodeRecord<Header>(
  path: string,
  value: string,
  isHeader: (fields: Record<string, unknown>) => boolean,
): { header: Header; body: string } {
  const [line = ''] = value.split('\n', 1);
  const header = readRecord<Header>(path, line, (fields) => line !== value && isHeader(fields));
  return { header, body: value.slice(line.length + 1) };
}

/** Checks the hosts and the login of a cluster's URL. */
export function checkCluster({ scheme, hosts, user, password }: Address): void {
  if (hosts.length === 0 || hosts.some(({ host }) => host === ''))
    throw invalid(`the URL names no host: write ${scheme}://HOST:PORT, with commas between several`);
  if ((user === undefined) !== (password === undefined))
    throw invalid(`give both a user and a password, or neither: ${scheme}://USER:PASSWORD@HOST`);
}

/** The hosts in an order of their own, so that two URLs for one cluster read alike. */
export function showCluster({ hosts }: Address, defaultPort: number): string {
  return hosts
    .map(({ host, port = defaultPort }) => formatHost({ host, port }))
    .sort()
    .join(',');
}
