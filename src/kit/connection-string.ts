// Connection strings made of `name=value` pairs: libpq's, ADO.NET's and PDO's.

import { invalid } from '../core/errors.ts';
import type { Address, Host } from './url.ts';

/** @see https://www.postgresql.org/docs/current/libpq-connect.html#LIBPQ-CONNSTRING-KEYWORD-VALUE */
const SPACED_PAIR = /\s*(\w+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|((?:[^\s'\\]|\\.)*))(?:\s+|$)/gy;
/** @see https://learn.microsoft.com/dotnet/framework/data/adonet/connection-strings */
const SEMICOLON_PAIR =
  /[\s;]*(\w[\w ]*)=\s*(?:"((?:[^"]|"")*)"\s*|'((?:[^']|'')*)'\s*|\{((?:[^}]|\}\})*)\}\s*|(?![\s"'{])([^;]*))(?:;[\s;]*|$)/gy;

/** The names of an address's own parts, in lower case and without spaces. */
const PARTS = {
  host: /^(host|server|datasource|address|addr|networkaddress)$/,
  port: /^port$/,
  user: /^(user|userid|username|uid)$/,
  password: /^(password|pwd|psw)$/,
  database: /^(dbname|database|db|initialcatalog)$/,
};
const SCHEMES_BY_PORT: Readonly<Record<string, string>> = { 5432: 'postgres', 3306: 'mysql' };

type Parts = Partial<Record<keyof typeof PARTS, string>>;

export function isConnectionString(text: string): boolean {
  return /^\w[\w ]*=/.test(text);
}

/** Without a `scheme`, the form of the string decides the server. Errors show no value, since any may be a password. */
export function parseConnectionString(text: string, scheme?: string): Address {
  // A password in libpq's form may have a semicolon in it, but the first value does not end with one.
  const isSpaced =
    /^\w+\s*=\s*('.*|[^\s;]+(\s+\w+\s*=.*)?)$/.test(text) && !/^\w+\s*=\s*'[^']*'\s*;/.test(text);
  const pairs = isSpaced ? readSpaced(text) : readSemicolons(text);
  if (!pairs) throw invalid('the connection string is malformed: check its quotes and separators');

  const parts: Parts = {};
  const params = new Map<string, string>();
  for (const [name, value] of pairs) {
    const folded = name.toLowerCase().replaceAll(' ', '');
    const part = (Object.keys(PARTS) as (keyof Parts)[]).find((each) => PARTS[each].test(folded));
    if (part) parts[part] = value;
    else params.set(name, value);
  }
  const server = scheme ?? guessScheme(pairs, parts, isSpaced);
  // Oracle's `Data Source` is `host:port/service`.
  const [host = '', service] =
    server === 'oracle' ? (parts.host?.replace(/^\/\//, '').split('/') ?? []) : [parts.host];
  const database = parts.database ?? service;
  return {
    scheme: server,
    user: parts.user || undefined,
    password: parts.password || undefined,
    hosts: server === 'sqlserver' ? readDataSource(host, parts.port) : readHostList(host, parts.port),
    path: database ? `/${database}` : '',
    params,
  };
}

/** Reads `a,b:5433` with the ports `5432` or `5432,5433`. A host's own port comes first. */
export function readHostList(hosts: string, ports = ''): Host[] {
  if (hosts === '' && ports === '') return [];
  const names = hosts.split(',');
  const numbers = ports.split(',');
  if (numbers.length > 1 && numbers.length !== names.length)
    throw invalid('give one port for all the hosts, or one for each');
  return names.map((name, index) => {
    const [, bracketed, plain, port] = /^(?:\[(.+)\]|([^:/]+))(?::(\d+))?$/.exec(name.trim()) ?? [];
    return { host: bracketed ?? plain ?? name.trim(), port: readPort(port ?? numbers[index] ?? numbers[0]) };
  });
}

function readSpaced(text: string): [string, string][] | undefined {
  return matchWhole(text, SPACED_PAIR)?.map(([, name = '', quoted, plain = '']) => [
    name,
    (quoted ?? plain).replace(/\\(.)/g, '$1'),
  ]);
}

function readSemicolons(text: string): [string, string][] | undefined {
  return matchWhole(text, SEMICOLON_PAIR)?.map(([, name = '', double, single, braced, plain = '']) => [
    name.trim(),
    double?.replaceAll('""', '"') ??
      single?.replaceAll("''", "'") ??
      braced?.replaceAll('}}', '}') ??
      plain.trim(),
  ]);
}

function matchWhole(text: string, pair: RegExp): RegExpMatchArray[] | undefined {
  const matches = [...text.matchAll(pair)];
  return matches.map(([whole]) => whole).join('') === text ? matches : undefined;
}

function guessScheme(pairs: readonly [string, string][], { host, port }: Parts, isSpaced: boolean): string {
  const has = (name: RegExp): boolean => pairs.some(([each]) => name.test(each));
  if (isSpaced && has(/^(host|hostaddr|dbname|service)$/)) return 'postgres';
  const byPort = port && Object.hasOwn(SCHEMES_BY_PORT, port) && SCHEMES_BY_PORT[port];
  if (byPort) return byPort;
  // SQL Server's clients know neither `Host` nor `Port`.
  if (has(/^host$/i)) return 'postgres';
  if (host !== undefined && port === undefined) return 'sqlserver';
  throw invalid(
    'the connection string does not say which server it is for: put postgres:, mysql:, sqlserver: or oracle: before it',
  );
}

/** Reads `tcp:host\instance,1433`. The instance stays in the host. */
function readDataSource(source: string, fallbackPort: string | undefined): Host[] {
  if (source === '') return [];
  const [name = '', port = fallbackPort] = source.replace(/^tcp:/i, '').split(',');
  const host = name
    .trim()
    .replace(/^(\.|\(local\))(?=\\|$)/i, 'localhost')
    .replace(/^\[(.+)\]$/, '$1');
  return [{ host, port: readPort(port) }];
}

function readPort(text = ''): number | undefined {
  if (text.trim() === '') return undefined;
  if (/^\d{1,5}$/.test(text.trim()) && Number(text) <= 65_535) return Number(text);
  throw invalid('a port must be a whole number up to 65535');
}
