import { invalid } from '../../core/errors.ts';
import { foldName } from '../../kit/config.ts';
import { readFlag } from '../../kit/settings.ts';
import { readTls, refuseWithoutTls, type TlsOptions, type TlsSettings } from '../../kit/tls.ts';
import type { Address } from '../../kit/url.ts';
import { quote } from '../../util/text.ts';
import type { ClientSettings, Login, TcpAddress } from './driver/client.ts';
import { DRIVERS, type Settings } from './settings.ts';

/** Where a URL leads. */
export interface Target extends Omit<ClientSettings, 'address' | 'isCluster'> {
  readonly kind: 'single' | 'cluster' | 'sentinel';
  /** The server, some nodes of the Cluster, or the Sentinels. */
  readonly hosts: readonly TcpAddress[];
  /** The path of a Unix socket, in place of hosts. */
  readonly socket: string | undefined;
  /** Which of `host=`, `port=` and `path=` the URL has, if any. Only ioredis takes them. */
  readonly addressParam: string | undefined;
  /** The word in `redis://WORD@host`, if nothing else gives a user or a password. */
  readonly userOrPassword: string | undefined;
  /** The name under which the Sentinels know the primary. */
  readonly service: string;
  readonly sentinelLogin: Login;
  /** The packages to try, in order. */
  readonly drivers: readonly string[];
}

/** The schemes of redis-py and go-redis, of Lettuce, and of Celery for a Unix socket. */
const SOCKET_SCHEME = /^unix$|[+-](unix|socket)$/;

/** Returns the one target of a URL, or one for each server of a quorum. */
export function readTargets(address: Address, settings: Settings): Target[] {
  const { scheme, params } = address;
  const { socket, path } = splitSocket(address);
  const kind = socket === undefined ? (scheme.split('+')[1] ?? 'single') : 'single';
  const hosts = socket === undefined ? readHosts(address, kind, settings) : [];
  const addressParam = (['host', 'port', 'path'] as const).find((name) => settings[name] !== undefined);
  if (addressParam && (kind !== 'single' || socket !== undefined))
    throw invalid(`${addressParam}= has no effect in this URL: remove it`);

  const parts = path.split('/').filter(Boolean);
  const service = kind === 'sentinel' ? parts.shift() : '';
  if (service === undefined || (service && (params.get('name') ?? service) !== service))
    throw invalid(`the URL must name the primary in its path, as in ${scheme}://host/mymaster`);
  const database = readDatabase(parts.join('/'), settings, socket !== undefined);
  if (kind === 'cluster' && database !== 0) throw invalid('a Cluster has only database 0');

  const tls = readTlsOf(scheme, settings);
  checkSentinelParams(params, tls !== undefined);

  const login = {
    username: agreed('user', address.user, settings.username),
    password: agreed('password', address.password, settings.password),
  };
  const common = {
    socket: socket ?? settings.path,
    addressParam,
    login,
    userOrPassword: login.password === undefined && !settings.username ? address.user : undefined,
    database,
    tls,
    keyPrefix: settings.keyPrefix ?? '',
    service,
    sentinelLogin: { username: settings.sentinelUsername, password: settings.sentinelPassword },
    drivers: settings.driver ? [settings.driver] : DRIVERS,
    extras: Object.fromEntries([...params].map(([name, value]) => [name, typed(value)])),
  };
  if (kind !== 'quorum') return [{ ...common, kind: kind as Target['kind'], hosts }];
  return hosts.map((host) => ({ ...common, kind: 'single', hosts: [host] }));
}

/** holdfast asks the Sentinels itself, so these parameters of ioredis may only repeat what it does anyway. */
function checkSentinelParams(params: Address['params'], hasTls: boolean): void {
  for (const [name, value] of params) {
    if (foldName(name) === 'role' && value !== 'master')
      throw invalid(`locks live on the primary, not on ${quote(value)}: remove ${name}`);
    if (foldName(name) === 'enabletlsforsentinelmode' && readFlag(value, name, false) !== hasTls)
      throw invalid(
        `${name} contradicts the scheme: rediss+sentinel:// uses TLS, and redis+sentinel:// does not`,
      );
  }
}

/** Symfony writes a socket as `redis:///run/redis.sock/2`, with the database after it. */
function splitSocket({ scheme, hosts, path }: Address): { socket: string | undefined; path: string } {
  if (SOCKET_SCHEME.test(scheme)) {
    if (hosts.length > 0 || path === '') throw invalid(`write the socket's path as ${scheme}:///PATH`);
    return { socket: path, path: '' };
  }
  const [, socket, rest = ''] = /^(\/.*?[^\d/].*?)(\/\d+)?$/.exec(path) ?? [];
  return socket && hosts.length === 0 && !scheme.includes('+')
    ? { socket, path: rest }
    : { socket: undefined, path };
}

function readHosts({ scheme, hosts }: Address, kind: string, settings: Settings): TcpAddress[] {
  if (hosts.length === 0 || hosts.some(({ host }) => host === '')) throw invalid('the URL has no host');
  // StackExchange.Redis writes `host:6380,password=secret,ssl=True`.
  if (hosts.some(({ host }) => host.includes('=')))
    throw invalid('the URL has settings among its hosts: write rediss://:PASSWORD@HOST:PORT/DATABASE');
  if (kind === 'single' && hosts.length > 1)
    throw invalid(`several hosts need ${scheme}+cluster://, ${scheme}+sentinel:// or ${scheme}+quorum://`);
  return hosts.map(({ host, port }) => ({
    host: settings.host ?? host,
    port: settings.port ?? port ?? (kind === 'sentinel' ? 26379 : 6379),
  }));
}

function readDatabase(inPath: string, { db, dbindex }: Settings, isSocket: boolean): number {
  if (!/^\d{0,9}$/.test(inPath)) throw invalid(`the database must be a number, not ${quote(inPath)}`);
  const named = agreed('database', inPath === '' ? undefined : Number(inPath), db);
  if (isSocket) return agreed('database', named, dbindex) ?? 0;
  // Earlier releases ignored this parameter, so honouring it would move the locks.
  if (dbindex !== undefined && dbindex !== (named ?? 0)) {
    throw invalid(
      `the database must be in the path, as in redis://HOST/${dbindex}; earlier releases ignored this parameter, and keep their locks in database ${named ?? 0}`,
    );
  }
  return named ?? 0;
}

function readTlsOf(scheme: string, settings: Settings): TlsOptions | undefined {
  const { tls, cacert, cert, key, sni, insecure, ssl_password, ssl_cert_reqs, ssl_check_hostname } = settings;
  const isSecureScheme = /^(rediss|valkeys)\b/.test(scheme);
  if (isSecureScheme && tls === false)
    throw invalid(`${scheme}:// asks for TLS, and a parameter turns it off`);
  if (isSecureScheme || tls) {
    const files = { ca: cacert, cert, key, passphrase: ssl_password };
    return readTls({ ...files, servername: sni, verify: verificationOf(settings) }, { ca: 'cacert' });
  }
  const secureScheme = SOCKET_SCHEME.test(scheme) ? 'rediss' : scheme.replace(/^\w+/, '$&s');
  refuseWithoutTls(
    { cacert, cert, key, sni, insecure, ssl_password, ssl_cert_reqs, ssl_check_hostname },
    `start the URL with ${secureScheme}://`,
  );
  return undefined;
}

function verificationOf({ insecure, ssl_cert_reqs, ssl_check_hostname }: Settings): TlsSettings['verify'] {
  const verify = insecure ? 'none' : (ssl_cert_reqs ?? 'full');
  return verify === 'full' && ssl_check_hostname === false ? 'ca' : verify;
}

/** A value that can be given in two places. The error shows neither, since they may be passwords. */
function agreed<T>(what: string, first: T | undefined, second: T | undefined): T | undefined {
  if (first !== undefined && second !== undefined && first !== second)
    throw invalid(`the URL gives the ${what} twice, with different values: remove one`);
  return first ?? second;
}

/** The drivers' options are numbers and booleans, which a URL has as text. */
function typed(value: string): unknown {
  return /^(true|false|0|[1-9]\d*)$/.test(value) ? JSON.parse(value) : value;
}
