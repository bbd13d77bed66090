import { invalid } from '../../core/errors.ts';
import type { Config, ConfigSpec } from '../../kit/config.ts';
import { choice, flag, integer, type Setting, setting, text, withDefault } from '../../kit/settings.ts';
import type { TlsSettings } from '../../kit/tls.ts';
import { quote } from '../../util/text.ts';

export const DRIVERS = ['ioredis', 'redis'] as const;

const SCHEMES = [
  ...['redis', 'rediss', 'valkey', 'valkeys'].flatMap((base) =>
    ['', '+cluster', '+sentinel', '+quorum'].map((kind) => base + kind),
  ),
  ...['redis+unix', 'redis+socket', 'redis-socket', 'unix'],
];
const LARGEST_DATABASE = 999_999_999;

/** The words with which redis-py and Lettuce say how much of the server's certificate to check. */
const VERIFY: Readonly<Record<string, TlsSettings['verify']>> = {
  none: 'none',
  ca: 'ca',
  full: 'full',
  optional: 'full',
  required: 'full',
};

/** A setting that is used to connect, with the spellings of other languages' clients. */
function connecting(...aliases: string[]) {
  return { aliases, isForConnecting: true };
}

function verification(...aliases: string[]): Setting<TlsSettings['verify']> {
  return setting(
    (value, name) => {
      const word = String(value)
        .toLowerCase()
        .replace(/^cert_/, '');
      if (Object.hasOwn(VERIFY, word)) return VERIFY[word];
      throw invalid(`${name} must be required or none, not ${quote(value)}`);
    },
    connecting(...aliases),
  );
}

const SETTINGS = {
  replicas: withDefault(integer(0, 999), 0),
  keyPrefix: text(),
  driver: choice(DRIVERS, connecting()),

  host: text(connecting()),
  port: integer(1, 65_535, connecting()),
  path: text(connecting()),
  db: integer(0, LARGEST_DATABASE, connecting()),
  /** Symfony, Lettuce, StackExchange.Redis and Celery. */
  dbindex: integer(0, LARGEST_DATABASE, connecting('database', 'defaultDatabase', 'virtual_host')),

  username: text(connecting('user')),
  password: text(connecting('pass', 'auth')),
  sentinelUsername: text(connecting('sentinel_username')),
  sentinelPassword: text(connecting('sentinel_password')),

  tls: flag(connecting('ssl')),
  // These five are named as in redis-cli.
  cacert: text(connecting('ssl_ca_certs', 'ssl[cafile]', 'ssl_params[ca_file]', 'tls_ca_cert_file')),
  cert: text(connecting('ssl_certfile', 'ssl[local_cert]', 'tls_cert_file')),
  key: text(connecting('ssl_keyfile', 'ssl[local_pk]', 'tls_key_file')),
  sni: text(connecting('sslHost', 'ssl[peer_name]')),
  insecure: flag(connecting('skip_verify')),
  ssl_password: text(connecting('ssl[passphrase]')),
  ssl_cert_reqs: verification('verifyPeer'),
  ssl_check_hostname: flag(connecting('ssl[verify_peer_name]')),
};

const USE_SENTINEL = 'write redis+sentinel://HOST,HOST/NAME';
const USE_CLUSTER = 'write redis+cluster://HOST,HOST';
const USE_PREFIX = 'write keyPrefix=, which moves the locks: change it in every process at once';

export const SPEC = {
  name: 'redis',
  schemes: SCHEMES,
  clients: ['client', 'clients', 'send'],
  settings: SETTINGS,
  params: {
    passed: [
      ...['family', 'protocol', 'RESP', 'name', 'connectionName', 'clientInfoTag', 'disableClientInfo'],
      ...['connectTimeout', 'commandTimeout', 'socketTimeout', 'noDelay', 'keepAlive', 'pingInterval'],
      ...['enableAutoPipelining', 'enableOfflineQueue', 'maxRetriesPerRequest', 'maintNotifications'],
      ...['role', 'enableTLSForSentinelMode'],
    ],
    harmless: [
      // ioredis, for what holdfast does itself.
      ...['lazyConnect', 'enableReadyCheck', 'failoverDetector', 'updateSentinels', 'sentinelCommandTimeout'],
      ...['retryDelayOnFailover', 'retryDelayOnClusterDown', 'sentinelMaxConnections'],
      // redis-py.
      ...['socket_connect_timeout', 'socket_keepalive', 'retry_on_timeout', 'health_check_interval'],
      ...['max_connections', 'decode_responses', 'encoding', 'client_name'],
      // go-redis.
      ...[
        'dial_timeout',
        'read_timeout',
        'write_timeout',
        'max_retries',
        'min_retry_backoff',
        'max_retry_backoff',
      ],
      ...['pool_size', 'pool_timeout', 'pool_fifo', 'min_idle_conns', 'max_idle_conns', 'max_active_conns'],
      ...['conn_max_idle_time', 'conn_max_lifetime', 'max_redirects', 'route_by_latency', 'route_randomly'],
      // Lettuce, Jedis, Rails and Symfony.
      ...['timeout', 'libraryName', 'libraryVersion', 'reconnect_attempts', 'pool'],
      ...['class', 'lazy', 'persistent', 'persistent_id', 'retry_interval', 'tcp_keepalive'],
      // StackExchange.Redis.
      ...['abortConnect', 'allowAdmin', 'connectRetry', 'syncTimeout', 'asyncTimeout'],
    ],
    refused: {
      ...{ prefix: USE_PREFIX, key_prefix: USE_PREFIX },
      namespace: 'give namespace to connect(), or write keyPrefix=; either moves the locks',
      ...{ socket: 'write redis+unix:///PATH', unix_socket_path: 'write redis+unix:///PATH' },
      ...{ master_name: USE_SENTINEL, sentinelMasterId: USE_SENTINEL, serviceName: USE_SENTINEL },
      ...{ redis_sentinel: USE_SENTINEL, sentinel_master: USE_SENTINEL, sentinels: USE_SENTINEL },
      ...{ redis_cluster: USE_CLUSTER, cluster: USE_CLUSTER, addr: `${USE_CLUSTER}, or ${USE_SENTINEL}` },
      ...{ startTls: 'write rediss://', sslmode: 'write rediss://', cacertdir: 'name one file with cacert=' },
    },
  },
} satisfies ConfigSpec;

export type RedisConfig = Config<typeof SETTINGS>;
export type Settings = RedisConfig['settings'];
