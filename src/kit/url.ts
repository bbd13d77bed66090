import { invalid } from '../core/errors.ts';
import { nearest, quote } from '../util/text.ts';
import { isConnectionString, parseConnectionString } from './connection-string.ts';

/** A connection URL in parts. Unlike `URL` it takes several hosts, and its errors never show a password. */
export interface Address {
  /** In lower case and with aliases resolved: `postgres` for `jdbc:PostgreSQL`. */
  readonly scheme: string;
  readonly user: string | undefined;
  readonly password: string | undefined;
  readonly hosts: readonly Host[];
  /** Decoded, with its leading slash. For `memory:NAME` and the like, all that follows the colon. */
  readonly path: string;
  readonly params: ReadonlyMap<string, string>;
}

export interface Host {
  /** Decoded, and an IPv6 address without its brackets. */
  readonly host: string;
  readonly port: number | undefined;
}

const LONGEST_URL = 16_384;
const ALIASES: ReadonlyMap<string, string> = new Map([
  ...['postgresql', 'pgsql', 'pdo-pgsql', 'postgis', 'ecto'].map((name) => [name, 'postgres'] as const),
  ...['mysql2', 'pdo-mysql', 'trilogy'].map((name) => [name, 'mysql'] as const),
  ['mssql', 'sqlserver'],
  ['sqlsrv', 'sqlserver'],
]);
const SQL_SCHEME = /^(postgres|mysql|mariadb|sqlserver|oracle)$/;
/** SQLAlchemy puts a Python driver after these, as in `postgresql+psycopg2`. */
const SQL_DRIVER_SUFFIX = /^(postgres(?:ql)?|mysql|mariadb|mssql|oracle)\+\w+$/;

/** Reads a URL as people keep them: in quotes, with a carriage return, after `jdbc:`, or as `name=value` pairs. */
export function parseUrl(url: unknown): Address {
  const text = unwrap(url);
  if (isConnectionString(text)) return parseConnectionString(text);
  const [, typedScheme, slashes, rest = ''] = /^(?:jdbc:)?([a-z][a-z\d+._-]*):(\/\/)?(.*)$/i.exec(text) ?? [];
  if (!typedScheme) throw invalid('the URL must start with a scheme, such as postgres://, redis:// or file:');
  const lowered = typedScheme.toLowerCase().replace(SQL_DRIVER_SUFFIX, '$1');
  const scheme = ALIASES.get(lowered) ?? lowered;
  if (!slashes && SQL_SCHEME.test(scheme) && isConnectionString(rest))
    return parseConnectionString(rest, scheme);

  // JDBC and Prisma write SQL Server's settings as `host:1433;user=sa;password={a;b}`.
  const settingsAt = scheme === 'sqlserver' ? rest.search(/(?<=^[^/?@;]*);\s*[\w ]+=/) : -1;
  const [location, query] = settingsAt < 0 ? splitAt(rest, rest.indexOf('?')) : splitAt(rest, settingsAt);
  const params = settingsAt < 0 ? readQuery(query) : readSettings(query);

  const pathAt = slashes ? `${location}/`.indexOf('/') : 0;
  const authority = location.slice(0, pathAt);
  const at = authority.lastIndexOf('@');
  const credentials = authority.slice(0, Math.max(at, 0));
  const [user, password] = splitAt(credentials, credentials.indexOf(':'));
  const hosts = authority.slice(at + 1);
  // Otherwise part of the password would be taken for a host or a path, and shown in an error.
  if (authority !== '' && /^[^?]*@|^[^=]*@/.test(rest.slice(pathAt)) && settingsAt < 0) throw badHost();
  if (authority.endsWith(':') && query.includes('@') && settingsAt < 0) throw badHost();
  return {
    scheme,
    user: user ? decode(user) : undefined,
    password: password ? decode(password) : undefined,
    hosts: hosts === '' ? [] : hosts.split(',').map(readHost),
    path: decode(location.slice(pathAt)),
    params,
  };
}

/** Writes an address as a plain URL for a driver. */
export function formatUrl({ scheme, user = '', password, hosts, path, params }: Address): string {
  const encode = encodeURIComponent;
  const secret = password === undefined ? '' : `:${encode(password)}`;
  const credentials = user || secret ? `${encode(user)}${secret}@` : '';
  const query = [...params].map(([name, value]) => `${encode(name)}=${encode(value)}`).join('&');
  const location = `${hosts.map(formatHost).join(',')}${path.split('/').map(encode).join('/')}`;
  const slashes = /^[^/]/.test(path) ? '' : '//';
  return `${scheme}:${slashes}${credentials}${location}${query && `?${query}`}`;
}

export function formatHost({ host, port }: Host): string {
  return `${host.includes(':') ? `[${host}]` : encodeURIComponent(host)}${port === undefined ? '' : `:${port}`}`;
}

/**
 * Takes our parameters out of an address. The rest are the driver's, and pass through unless one is a slip
 * for one of ours: `engin=lease` must not quietly mean session locks.
 */
export function takeParams<Ours extends string>(
  address: Address,
  names: readonly Ours[],
): { ours: Partial<Record<Ours, string>>; rest: Address } {
  const ours: Partial<Record<Ours, string>> = {};
  const params = new Map(address.params);
  for (const name of names) {
    if (params.has(name)) ours[name] = params.get(name);
    params.delete(name);
  }
  // Passing it to a driver would take a lock that the other library cannot see.
  if (params.has('interop'))
    throw invalid('a back end does not take interop=: use connect(), or interop() from holdfast/interop');
  for (const name of params.keys()) {
    const meant = nearest(name, names, name.length > 8 ? 2 : 1);
    if (meant) throw invalid(`unknown URL parameter ${quote(name)}; did you mean "${meant}"?`);
  }
  return { ours, rest: { ...address, params } };
}

function unwrap(url: unknown): string {
  if (url !== undefined && typeof url !== 'string')
    throw invalid(`the URL must be a string, not ${quote(url)}`);
  if (url && url.length > LONGEST_URL)
    throw invalid(`the URL is too long: the limit is ${LONGEST_URL} characters`);
  const text = (url ?? '')
    .trim()
    .replace(/^(["'`])(.*)\1$|^[“‘](.*)[”’]$/s, '$2$3')
    .trim();
  if (text === '') {
    throw invalid(
      "the URL is missing or empty: is its variable set? For locks on this machine only, use 'file:'",
    );
  }
  if (/[\p{Cc}\p{Cs}\u2028\u2029]/u.test(text))
    throw invalid('the URL has a line break or a control character in it');
  return text;
}

function splitAt(text: string, index: number): [string, string] {
  return index < 0 ? [text, ''] : [text.slice(0, index), text.slice(index + 1)];
}

function readQuery(query: string): Map<string, string> {
  const params = new Map<string, string>();
  for (const pair of query.split('&').filter(Boolean)) {
    const [name = '', value = ''] = splitAt(pair, pair.indexOf('=')).map(decode);
    // The mark of `?engine=lease` having been appended to a URL that already had a query.
    if (/\?(engine|interop)=/.test(pair)) throw invalid('the URL has a second "?": join parameters with "&"');
    params.set(name, value);
  }
  return params;
}

function readSettings(text: string): Map<string, string> {
  const settings = text.matchAll(/([^=;]+)=\s*(?:\{((?:[^}]|\}\})*)\}|([^;]*))/g);
  return new Map(
    [...settings].map(([, name = '', braced, plain = '']) => [
      name.trim(),
      braced?.replaceAll('}}', '}') ?? plain,
    ]),
  );
}

function readHost(text: string): Host {
  const [, bracketed, plain, port] = /^(?:\[([\w:.%]+)\]|([^:[\]#\s]*))(?::(\d{1,5})?)?$/.exec(text) ?? [];
  const host = bracketed ?? plain;
  if (host === undefined || Number(port) > 65_535) throw badHost();
  return { host: bracketed ?? decode(host), port: port === undefined ? undefined : Number(port) };
}

function badHost(): Error {
  return invalid(
    'the URL has no valid host and port; if its password has / ? or # in it, percent-encode them',
  );
}

/** A `%` that starts no escape is kept, as it is by the drivers. */
function decode(text: string): string {
  return text.replace(/(%[\da-f]{2})+/gi, (escapes) => {
    try {
      return decodeURIComponent(escapes);
    } catch {
      return escapes;
    }
  });
}
