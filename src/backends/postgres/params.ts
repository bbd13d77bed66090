// The URL parameters of libpq, pg, JDBC, Prisma, SQLAlchemy, pgx, Doctrine, Rails, Ecto, Npgsql and hosting providers.
// See https://www.postgresql.org/docs/current/libpq-connect.html#LIBPQ-PARAMKEYWORDS

import { invalid } from '../../core/errors.ts';
import { foldName, type ParamRules } from '../../kit/config.ts';
import { readChoice } from '../../kit/settings.ts';
import { quote } from '../../util/text.ts';

export type Params = ReadonlyMap<string, string>;

const words = (text: string): string[] => text.trim().split(/\s+/);

/** Passed to `pg` in these spellings. */
export const DRIVER_PARAMS = words(`
  options application_name fallback_application_name statement_timeout lock_timeout
  idle_in_transaction_session_timeout`);
export const SEARCH_PATH_PARAMS = words('search_path currentSchema schema_search_path');
/** Read by this folder, and never shown to `pg`. */
export const OWN_PARAMS = [
  ...SEARCH_PATH_PARAMS,
  ...words(`
  host port user password dbname database schema
  target_session_attrs TargetSessionAttributes targetServerType gssencmode GssEncryptionMode
  ssl requiressl useSSL sslmode sslrootcert RootCertificate sslcert SSLCertificate sslkey sslpassword sslcrl sslsni
  sslaccept sslfactory TrustServerCertificate sslnegotiation ssl_min_protocol_version ssl_max_protocol_version
  channel_binding uselibpqcompat`),
];

const IN_THE_URL = 'write postgres://USER:PASSWORD@HOST:PORT/DATABASE';
const OWN_POOL = 'give postgres() a pool that is set up for it';

export const PARAMS: ParamRules = {
  passed: [...DRIVER_PARAMS, ...OWN_PARAMS],
  harmless: words(`
    connect_timeout client_encoding keepalives keepalives_idle keepalives_interval keepalives_count tcp_user_timeout
    load_balance_hosts sslcompression krbsrvname gsslib gssdelegation min_protocol_version max_protocol_version
    query_timeout binary keepAlive
    loginTimeout socketTimeout cancelSignalTimeout tcpKeepAlive tcpNoDelay hostRecheckSeconds prepareThreshold
    preparedStatementCacheQueries preparedStatementCacheSizeMiB reWriteBatchedInserts stringtype defaultRowFetchSize
    preferQueryMode assumeMinServerVersion autosave loggerLevel logServerErrorDetail binaryTransfer sslResponseTimeout
    databaseMetadataCacheFields databaseMetadataCacheFieldsMiB
    connection_limit pool_timeout pgbouncer statement_cache_size max_connection_lifetime max_idle_connection_lifetime
    prepared_statement_cache_size async_fallback
    pool_max_conns pool_min_conns pool_max_conn_lifetime pool_max_conn_idle_time pool_health_check_period
    default_query_exec_mode statement_cache_capacity description_cache_capacity binary_parameters TimeZone
    x-migrations-table
    serverVersion charset
    encoding pool timeout checkout_timeout idle_timeout reaping_frequency prepared_statements advisory_locks min_messages
    pool_size queue_target queue_interval
    Pooling MinPoolSize MaxPoolSize MinimumPoolSize MaximumPoolSize CommandTimeout ConnectionIdleLifetime
    ConnectionLifetime ConnectionPruningInterval IncludeErrorDetail PersistSecurityInfo Enlist Multiplexing
    NoResetOnClose MaxAutoPrepare ServerCompatibilityMode
    supa workaround`),
  refused: {
    username: 'write user=',
    hostaddr: 'write the address as the host',
    socket: 'write host=FOLDER',
    socket_dir: 'write host=FOLDER',
    unix_sock: 'write host=FOLDER',
    service: IN_THE_URL,
    passfile: 'name the file in PGPASSFILE',
    role: 'write options=-c%20role%3DNAME',
    tls: 'write sslmode=verify-full',
    sslca: 'write sslrootcert=FILE',
    sslidentity: 'write sslcert=FILE&sslkey=FILE, in PEM',
    sslcrldir: 'write sslcrl=FILE',
    require_auth: OWN_POOL,
    requirepeer: OWN_POOL,
    replication: 'remove it, since locks need an ordinary connection',
  },
};

/** Returns the value of a parameter in any of its spellings. An empty value counts as none, as it does in libpq. */
export function paramOf(params: Params, ...names: string[]): string | undefined {
  const spellings = names.map(foldName);
  const [first, ...others] = [...params].filter(
    ([name, value]) => value && spellings.includes(foldName(name)),
  );
  const rival = others.find(([, value]) => value !== first?.[1]);
  if (rival)
    throw invalid(
      `the URL sets ${names[0]} twice, to different values: ${quote(rival[0])} is a spelling of it`,
    );
  return first?.[1];
}

/** As `paramOf`, for a value that must be one of `choices`, in any case. */
export function choiceOf<const T extends string>(
  params: Params,
  name: string,
  choices: readonly T[],
): T | undefined {
  const value = paramOf(params, name);
  if (value === undefined) return undefined;
  return (
    choices.find((each) => each.toLowerCase() === value.toLowerCase()) ?? readChoice(value, name, choices)
  );
}
