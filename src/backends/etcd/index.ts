import { createSecureContext } from 'node:tls';
import type { Backend } from '../../core/contracts.ts';
import type { Duration } from '../../core/duration.ts';
import { invalid } from '../../core/errors.ts';
import { checkOptions } from '../../core/options.ts';
import { QueueEngine } from '../../engines/queue/index.ts';
import { readConfig } from '../../kit/config.ts';
import { duration, setting, text, type ValuesOf, withDefault } from '../../kit/settings.ts';
import { readTls, refuseWithoutTls } from '../../kit/tls.ts';
import { checkCluster, layoutUnder, showCluster } from '../../kit/tree.ts';
import type { Address } from '../../kit/url.ts';
import type { Clock } from '../../util/clock.ts';
import { messageOf } from '../../util/errors.ts';
import { etcdAdmin } from './admin.ts';
import type { Transport } from './api.ts';
import { ClientTransport, type Etcd3Client } from './client.ts';
import { Gateway } from './gateway.ts';
import { DEFAULT_PORT, type Tls } from './member.ts';
import { EtcdServer } from './server.ts';
import { EtcdStore } from './store.ts';

export type { Etcd3Client };

/** How to reach etcd. Pass `url` or `client`. */
export interface EtcdOptions {
  /** `etcd://USER:PASSWORD@HOST:2379,HOST:2379/PREFIX`, or `etcds://` for TLS. It needs no driver. */
  url?: string;
  /** Your own `Etcd3`, from the etcd3 package. It is never closed. */
  client?: Etcd3Client;
  /** Keys start with `PREFIX/holdfast/`. Default: the URL's path, or nothing. */
  prefix?: string;
  /** For an `etcds://` URL, in place of the files that its parameters name. */
  tls?: EtcdTls;
  /** How far apart clients' clocks may be. Cooldowns and rate limits rely on them, and locks never do. Default: 1 s. */
  maxClockSkew?: Duration;
}

/** Certificates and a key as PEM. */
export interface EtcdTls {
  /** The authority that signed the server's certificate, if the system does not trust it. */
  ca?: string | Uint8Array;
  /** The client's certificate, where the server asks for one. */
  cert?: string | Uint8Array;
  /** The private key of `cert`. */
  key?: string | Uint8Array;
  /** The name in the server's certificate, where that is not the host in the URL. */
  servername?: string;
}

const SETTINGS = {
  prefix: text({ urlForm: 'the prefix as the path, as in etcd://HOST/PREFIX' }),
  tls: setting((value) => checkOptions(value as EtcdTls, ['ca', 'cert', 'key', 'servername']), {
    isForConnecting: true,
    urlForm: 'etcds:// for TLS',
  }),
  // The aliases are etcdctl's flags and etcd's own.
  ca: text({ isForConnecting: true, aliases: ['cacert', 'ca-file', 'trusted-ca-file'] }),
  cert: text({ isForConnecting: true, aliases: ['cert-file'] }),
  key: text({ isForConnecting: true, aliases: ['key-file'] }),
  servername: text({ isForConnecting: true, aliases: ['sni'] }),
  maxClockSkew: withDefault(duration(), 1000),
};

/** Returns the back end for etcd 3.4 or later. Each lock is a queue of leased keys. */
export function etcd(options: EtcdOptions): Backend {
  const { settings, address, client } = readConfig(
    { name: 'etcd', schemes: ['etcd', 'etcds'], clients: ['client'], engine: 'queue', settings: SETTINGS },
    options,
  );
  const connect = address ? throughGateway(address, settings) : throughClient(client?.value as Etcd3Client);
  const layout = layoutUnder(settings.prefix ?? address?.path ?? '');
  const server = address && { server: showCluster(address, DEFAULT_PORT), tls: address.scheme === 'etcds' };
  return {
    name: 'etcd',
    options: client ? undefined : { ...options },
    // The gateway takes one request at a time on each socket.
    maxInFlight: 32,
    setup: {
      ...etcdAdmin(connect, layout),
      locate: async () => ({ ...server, folder: layout.root, engine: 'queue' }),
    },
    open(context) {
      const transport = connect(context.clock);
      const store = new EtcdStore(context.clock, transport, layout, settings.maxClockSkew);
      return new QueueEngine(context, new EtcdServer(transport, layout, store));
    },
  };
}

function throughGateway(address: Address, settings: ValuesOf<typeof SETTINGS>): (clock: Clock) => Transport {
  const { tls: given, ca, cert, key, servername } = settings;
  checkCluster(address);
  const isSecure = address.scheme === 'etcds';
  if (!isSecure)
    refuseWithoutTls({ tls: given, ca, cert, key, servername }, 'etcd:// is not encrypted, and etcds:// is');
  const tls = isSecure ? toTls(settings) : undefined;
  return (clock) => new Gateway(clock, address, tls);
}

function throughClient(client: Etcd3Client | undefined): (clock: Clock) => Transport {
  // A namespace has no `maintenance`, and its `kv` would write outside it.
  if (!client?.kv || !client.maintenance) {
    throw invalid('client must be an Etcd3 from the etcd3 package; in place of a namespace, give a prefix');
  }
  return (clock) => new ClientTransport(clock, client);
}

/** The `tls` option overrides the files that the URL names. */
function toTls({ tls = {}, ...files }: ValuesOf<typeof SETTINGS>): Tls {
  const read = (name: 'ca' | 'cert' | 'key'): string | Buffer | undefined =>
    tls[name] === undefined ? readTls({ [name]: files[name] })[name] : Buffer.from(tls[name]);
  const pem = { ca: read('ca'), cert: read('cert'), key: read('key') };
  try {
    return { secureContext: createSecureContext(pem), servername: tls.servername ?? files.servername };
  } catch (error) {
    throw invalid(`the TLS ca, cert or key could not be read: ${messageOf(error)}`, error);
  }
}
