import { userInfo } from 'node:os';
import { invalid } from '../../core/errors.ts';
import { foldName } from '../../kit/config.ts';
import { readHostList } from '../../kit/connection-string.ts';
import { checkIdentifier } from '../../kit/sql/options.ts';
import { type Address, formatUrl, type Host } from '../../kit/url.ts';
import { quote } from '../../util/text.ts';
import { choiceOf, DRIVER_PARAMS, OWN_PARAMS, type Params, paramOf, SEARCH_PATH_PARAMS } from './params.ts';

/** Shared among several hosts, so that silent ones leave time for the rest within the kit's timeout. */
const ALL_HOSTS_TIMEOUT_MS = 8000;
/** The values that a primary satisfies, in libpq, Npgsql and JDBC. */
const PRIMARY_TARGETS = /^(any|readwrite|primary|master|prefer.+)$/;

/** Returns the settings for `pg` for each host, apart from TLS. */
export function driverConfigs(address: Address): object[] {
  const { params, path } = address;
  checkHonoured(address);
  const login = {
    user: params.get('user') || address.user || defaultUser(),
    password: params.get('password') || address.password,
  };
  const hosts = hostsOf(address);
  return hosts.map(({ host, port }) => {
    // As parameters these need no escaping rules of their own, whether the host is a name, an address or a folder.
    const place = Object.entries({ host, port, ...login }).flatMap(([name, value]) =>
      value ? [[name, `${value}`] as const] : [],
    );
    const query = formatUrl({ ...BARE, params: new Map([...driverParams(params), ...place]) }).replace(
      /^[^?]*/,
      '',
    );
    return {
      // The driver decodes the database's name as a whole URI, which would leave `%24` in place of `$`.
      connectionString: `postgres://${encodeURI(path || '/')}${query}`,
      fallback_application_name: 'holdfast',
      ...(hosts.length > 1 && { connectionTimeoutMillis: Math.ceil(ALL_HOSTS_TIMEOUT_MS / hosts.length) }),
    };
  });
}

/** Returns the schemas that the URL names, in order. Prisma's `schema` is one exact name, and the rest are search paths. */
export function schemasOf(params: Params): string[] {
  const [schema, searchPath] = [paramOf(params, 'schema'), paramOf(params, ...SEARCH_PATH_PARAMS)];
  const listed = [...(searchPath ?? '').matchAll(/"((?:[^"]|"")+)"|([^\s,]+)/g)].map(
    ([, quoted, plain = '']) =>
      quoted?.replaceAll('""', '"') ?? plain.replace(/[A-Z]/g, (letter) => letter.toLowerCase()),
  );
  if (schema !== undefined && listed.length > 0 && listed[0] !== schema)
    throw invalid('the URL names one schema in schema= and another in its search path: keep one');
  return (schema === undefined ? listed : [schema]).map((name) => checkIdentifier(name, 'the schema'));
}

const BARE: Address = {
  scheme: 'postgres',
  user: undefined,
  password: undefined,
  hosts: [],
  path: '',
  params: new Map(),
};

/** Refuses what earlier releases ignored where honouring it would move the locks, and what cannot be honoured. */
function checkHonoured({ params, path }: Address): void {
  const database = paramOf(params, 'dbname', 'database');
  if (database !== undefined && database !== path.slice(1))
    throw invalid(
      `the database goes in the URL's path: write postgres://HOST/${encodeURIComponent(database)}`,
    );
  for (const name of params.keys()) {
    const meant = ['host', 'port', 'user', 'password', 'options'].find((each) => each === foldName(name));
    if (meant && meant !== name)
      throw invalid(`unknown URL parameter ${quote(name)}; did you mean "${meant}"?`);
  }
  const target = paramOf(params, 'target_session_attrs', 'TargetSessionAttributes', 'targetServerType');
  if (target !== undefined && !PRIMARY_TARGETS.test(foldName(target)))
    throw invalid(
      `locks live on the primary, not on ${quote(target)}: write target_session_attrs=read-write`,
    );
  for (const name of ['gssencmode', 'GssEncryptionMode']) choiceOf(params, name, ['disable', 'prefer']);
  choiceOf(params, 'sslsni', ['1']);
}

/** The parameters `host` and `port` override the URL's own, as they do in libpq. */
function hostsOf({ hosts, params }: Address): Host[] {
  const [host, port] = [params.get('host'), params.get('port')];
  const own = hosts.length > 0 ? hosts : [{ host: '', port: undefined }];
  if (!host && !port) return [...own];
  const named = readHostList(host || own.map((each) => each.host).join(','), port);
  return named.map((each, index) => ({ host: each.host, port: each.port ?? (own[index] ?? own[0])?.port }));
}

function driverParams(params: Params): [string, string][] {
  const own = OWN_PARAMS.map(foldName);
  return [...params]
    .filter(([name]) => !own.includes(foldName(name)))
    .map(([name, value]) => [
      DRIVER_PARAMS.find((each) => foldName(each) === foldName(name)) ?? name,
      // Form encoding writes a space as `+`. Elsewhere than around a switch it is a plus, as in `Etc/GMT+3`.
      name === 'options' ? value.replace(/(?<=(?:^|[\s+])-c)\+|\+(?=-)/g, ' ') : value,
    ]);
}

/** `pg` looks only at the environment, where libpq asks the system. */
function defaultUser(): string | undefined {
  const { PGUSER, USER, USERNAME } = process.env;
  if (PGUSER || (process.platform === 'win32' ? USERNAME : USER)) return undefined;
  try {
    return userInfo().username;
  } catch (error) {
    throw invalid(
      'the URL names no user, and this process has no user name: write postgres://USER@HOST',
      error,
    );
  }
}
