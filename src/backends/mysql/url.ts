import { invalid } from '../../core/errors.ts';
import { foldName, type ParamRules, refuseAll } from '../../kit/config.ts';
import { choice } from '../../kit/settings.ts';
import { SQL_SETTINGS } from '../../kit/sql/options.ts';
import type { Address } from '../../kit/url.ts';
import { quote, words } from '../../util/text.ts';
import { type MysqlTls, readMysqlTls, TLS_PARAMS } from './tls.ts';

/** The driver's options for the server and the login. Their values are text, even if they look like JSON. */
const LOGIN = words(`host port socketPath localAddress database user password password1 password2 password3
  serverPublicKey enableCleartextPlugin allowPublicKeyRetrieval`);
/** Other clients' names for `socketPath`. */
const SOCKET = ['socket', 'unix_socket'];
/** The driver's other options that can be written in a URL and matter to a connection. */
const TUNING = words(`connectTimeout compress connectAttributes debug disableEval enableKeepAlive flags
  insecureAuth keepAliveInitialDelay maxAllowedPacket maxPreparedStatements trace`);

const inUrl = (part: string): string => `write it in the URL itself, as in mysql://${part}`;
const PRIMARY = 'give the URL one host, the primary';

const PARAMS: ParamRules = {
  passed: [...LOGIN, ...SOCKET, ...TUNING, ...TLS_PARAMS],
  harmless: [
    // Pools and time limits: holdfast has its own connections.
    ...words(`connection_limit pool pool_timeout maxIdle idleTimeout queueLimit waitForConnections resetOnRelease
      gracefulEnd pipelining socket_timeout timeout read_timeout write_timeout wait_timeout checkout_timeout
      reaping_frequency max_connection_lifetime max_idle_connection_lifetime reconnect autoReconnect maxReconnects
      failOverReadOnly rejectReadOnly checkConnLiveness tcpKeepAlive Pooling MinimumPoolSize MaximumPoolSize`),
    // Text, dates and results: holdfast sends bytes, and reads integers.
    ...words(`charset charsetNumber collation encoding useUnicode characterEncoding characterSetResults
      connectionCollation binary_prefix timezone serverTimezone connectionTimeZone useTimezone loc parseTime
      useLegacyDatetimeCode useJDBCCompliantTimezoneShift zeroDateTimeBehavior tinyInt1isBit dateStrings
      decimalNumbers supportBigNumbers bigNumberStrings jsonStrings typeCast nestTables rowsAsArray sql_mode`),
    // How the application's own statements are sent.
    ...words(`multipleStatements multiStatements allowMultiQueries namedPlaceholders stringifyObjects
      interpolateParams statement_cache_size prepared_statements cachePrepStmts useServerPrepStmts
      prepStmtCacheSize prepStmtCacheSqlLimit rewriteBatchedStatements useLocalSessionState useCursorFetch
      cacheServerConfiguration useInformationSchema nullDatabaseMeansCurrent nullCatalogMeansCurrent
      AllowUserVariables autocommit local_infile serverVersion permitMysqlScheme advisory_locks`),
    // Prisma reads `schema` only on other servers. The rest ask for what the driver does anyway.
    ...words('schema createDatabaseIfNotExist allowNativePasswords auth_plugin secure_auth'),
  ],
  refused: {
    ...refuseAll('db dbname databaseName', inUrl('host/DATABASE')),
    ...refuseAll('username uid passwd pwd', inUrl('USER:PASSWORD@host')),
    ...refuseAll('server hostname uri', inUrl('HOST:PORT')),
    ...refuseAll(
      'sslidentity CertificateFile clientCertificateKeyStoreUrl trustCertificateKeyStoreUrl keyStore trustStore ssl-capath',
      'convert it to PEM files, and name them in ssl-ca, ssl-cert and ssl-key',
    ),
    ...refuseAll(
      'init_command initSql read_default_file read_default_group default_file',
      'it could change the database or the login, so write those in the URL, and remove it',
    ),
    ...refuseAll(
      'stream isServer authPlugins authSwitchHandler socketFactory cloudSqlInstance',
      'make a pool of mysql2 in code, and give it as mysql({ pool })',
    ),
    allowCleartextPasswords: 'write enableCleartextPlugin=true',
    'get-server-public-key': 'write allowPublicKeyRetrieval=true',
    allowFallbackToPlaintext: 'write ssl-mode=PREFERRED',
    loadBalanceStrategy: PRIMARY,
  },
};

/** All that the back end accepts. `mysql()` and `lockTransaction` both read a URL with it. */
export const CONFIG = {
  name: 'mysql',
  schemes: ['mysql', 'mariadb'],
  settings: { ...SQL_SETTINGS, pooler: choice(['session']) },
  clients: ['pool', 'connection', 'client', 'knex', 'sequelize', 'db'],
  params: PARAMS,
};

/** Turns a URL into options for mysql2, with TLS apart. */
export function readAddress(address: Address): { options: object; tls: MysqlTls | undefined } {
  const { hosts, user, password, path, params } = address;
  if (hosts.length > 1) throw invalid(`MySQL locks live on one server: ${PRIMARY}`);
  const options: Record<string, unknown> = { ...hosts[0], user, password, database: path.slice(1) };
  for (const [param, value] of params) {
    const name = PARAMS.passed?.find((each) => foldName(each) === foldName(param)) ?? param;
    if (TLS_PARAMS.includes(name)) continue;
    const isLogin = LOGIN.includes(name) || SOCKET.includes(name);
    // The driver ignores other spellings, and so did release 1: to honour one now would move the locks.
    if (name !== param && isLogin)
      throw invalid(`the URL parameter ${quote(param)} would be ignored: write ${name}`);
    if (isLogin) options[SOCKET.includes(name) ? 'socketPath' : name] = value;
    // Prisma's `connect_timeout`, in seconds, is not the driver's `connectTimeout`.
    else if (name === param) options[name] = readJson(value);
  }
  if (options.port !== undefined && !(Number(options.port) >= 0 && Number(options.port) <= 65_535))
    throw invalid(`port must be a number up to 65535, not ${quote(options.port)}`);
  return { options, tls: readMysqlTls(params) };
}

/** Reads a parameter as mysql2 does. */
function readJson(value: string): unknown {
  try {
    return JSON.parse(value);
  } catch {
    return value;
  }
}
