import { readFileSync } from 'node:fs';
import { invalid } from '../../../core/errors.ts';
import { readFlag } from '../../../kit/settings.ts';
import { type Address, takeParams } from '../../../kit/url.ts';
import { messageOf } from '../../../util/errors.ts';
import { quote } from '../../../util/text.ts';
import type { Target } from './client.ts';

export const SCHEMES = ['redis', 'rediss', 'valkey', 'valkeys'].flatMap((base) =>
  ['', '+cluster', '+sentinel', '+quorum'].map((kind) => base + kind),
);

/** Named as redis-cli names them. */
const TLS_PARAMS = ['cacert', 'cert', 'key', 'sni', 'insecure'] as const;
const PARAMS = [...TLS_PARAMS, 'db', 'keyPrefix', 'sentinelUsername', 'sentinelPassword'] as const;

type Params = Partial<Record<(typeof PARAMS)[number], string>>;

/** The one target of an address with one of `SCHEMES`, or each server of a quorum. */
export function readTargets(address: Address): Target[] {
  const { scheme, user, password, path } = address;
  const [base = '', kind = 'single'] = scheme.split('+');
  const secure = base.endsWith('s') && base !== 'redis';
  const hosts = address.hosts.map(({ host, port }) => ({
    host,
    port: port ?? (kind === 'sentinel' ? 26379 : 6379),
  }));
  if (hosts.length === 0 || hosts.some(({ host }) => host === '')) throw invalid('the URL has no host');
  if (kind === 'single' && hosts.length > 1) {
    throw invalid(`several hosts need ${scheme}+cluster://, ${scheme}+sentinel:// or ${scheme}+quorum://`);
  }

  const { ours, rest } = takeParams(address, PARAMS);
  const parts = path.split('/').filter(Boolean);
  const service = kind === 'sentinel' ? parts.shift() : '';
  if (service === undefined) throw invalid(`the URL must name the primary, as in ${scheme}://host/mymaster`);
  const database = parts.join('/') || (ours.db ?? '0');
  if (!/^\d{1,9}$/.test(database)) throw invalid(`the database must be a number, not ${quote(database)}`);
  if (kind === 'cluster' && Number(database) !== 0) throw invalid('a Cluster has only database 0');
  const stray = secure ? undefined : TLS_PARAMS.find((name) => name in ours);
  if (stray) throw invalid(`${stray} needs TLS: start the URL with ${scheme.replace(base, `${base}s`)}://`);

  const common = {
    login: { username: user, password },
    database: Number(database),
    tls: secure ? readTls(ours) : undefined,
    keyPrefix: ours.keyPrefix ?? '',
    service,
    sentinelLogin: { username: ours.sentinelUsername, password: ours.sentinelPassword },
    extras: Object.fromEntries([...rest.params].map(([name, value]) => [name, typed(value)])),
  };
  if (kind !== 'quorum') return [{ ...common, kind: kind as Target['kind'], hosts }];
  return hosts.map((host) => ({ ...common, kind: 'single', hosts: [host] }));
}

function readTls(params: Params): Record<string, unknown> {
  const read = (name: 'cacert' | 'cert' | 'key'): string | undefined => {
    const file = params[name];
    try {
      return file === undefined ? undefined : readFileSync(file, 'utf8');
    } catch (error) {
      throw invalid(`${name} must name a file that can be read: ${messageOf(error)}`, error);
    }
  };
  return {
    ca: read('cacert'),
    cert: read('cert'),
    key: read('key'),
    ...(params.sni !== undefined && { servername: params.sni }),
    ...(readFlag(params.insecure, 'insecure', false) && { rejectUnauthorized: false }),
  };
}

/** The drivers' options are numbers and booleans, which a URL gives as text. */
function typed(value: string): unknown {
  return /^(true|false|0|[1-9]\d*)$/.test(value) ? JSON.parse(value) : value;
}
