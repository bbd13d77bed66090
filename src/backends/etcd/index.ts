import { readFileSync } from 'node:fs';
import { createSecureContext } from 'node:tls';
import type { Backend } from '../../core/contracts.ts';
import { type Duration, toMsBetween } from '../../core/duration.ts';
import { invalid } from '../../core/errors.ts';
import { checkOptions } from '../../core/options.ts';
import { layoutUnder, QueueEngine } from '../../engines/queue/index.ts';
import type { Address } from '../../kit/url.ts';
import type { Clock } from '../../util/clock.ts';
import { messageOf } from '../../util/errors.ts';
import { readUrl } from '../shared/queue-setup.ts';
import type { Transport } from './api.ts';
import { ClientTransport, type Etcd3Client } from './client.ts';
import { Gateway } from './gateway.ts';
import type { Tls } from './member.ts';
import { EtcdServer } from './server.ts';
import { etcdSetup } from './setup.ts';
import { EtcdStore } from './store.ts';

export type { Etcd3Client };

/** How to reach etcd. Give either `url` or `client`. */
export interface EtcdOptions {
  /** `etcd://USER:PASSWORD@HOST:2379,HOST:2379/PREFIX`, or `etcds://` for TLS. It needs no driver. */
  url?: string;
  /** Your own `Etcd3`, from the etcd3 package. It is never closed. */
  client?: Etcd3Client;
  /** Keys start with `PREFIX/holdfast/`. Default: the URL's path, or nothing. */
  prefix?: string;
  /** For an `etcds://` URL, in place of the files that its parameters name. */
  tls?: EtcdTls;
  /** How far apart clients' clocks may be. They date cooldowns and rates, but never a lock. Default: 1 s. */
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

const TLS_SETTINGS = ['ca', 'cert', 'key', 'servername'] as const;
const DAY_MS = 86_400_000;

/** Locks on etcd 3.4 or later: a queue of leased keys for each name. */
export function etcd(options: EtcdOptions): Backend {
  const known = ['url', 'client', 'prefix', 'tls', 'maxClockSkew'];
  const { url, client, prefix, tls, maxClockSkew } = checkOptions(options, known);
  if ((url === undefined) === (client === undefined)) throw invalid('give etcd() either a url or a client');
  const address =
    url === undefined ? undefined : readUrl(url, ['etcd', 'etcds'], [...TLS_SETTINGS, 'maxClockSkew']);
  const connect = address ? throughGateway(address, tls) : throughClient(client, tls);
  const layout = layoutUnder(prefix ?? address?.path ?? '');
  const skewMs = toMsBetween(
    maxClockSkew ?? address?.params.get('maxClockSkew') ?? '1s',
    'maxClockSkew',
    0,
    DAY_MS,
  );
  return {
    name: 'etcd',
    setup: etcdSetup(connect, layout),
    open(context) {
      const transport = connect(context.clock);
      const store = new EtcdStore(context.clock, transport, layout, skewMs);
      return new QueueEngine(context, new EtcdServer(transport, layout, store));
    },
  };
}

function throughGateway(address: Address, given: EtcdTls | undefined): (clock: Clock) => Transport {
  const isSecure = address.scheme === 'etcds';
  if (!isSecure && (given || TLS_SETTINGS.some((name) => address.params.has(name)))) {
    throw invalid('TLS settings need an etcds:// URL: etcd:// is not encrypted');
  }
  const tls = isSecure ? readTls(address, checkOptions(given, TLS_SETTINGS)) : undefined;
  return (clock) => new Gateway(clock, address, tls);
}

function throughClient(
  client: Etcd3Client | undefined,
  tls: EtcdTls | undefined,
): (clock: Clock) => Transport {
  // A namespace has no `maintenance`, and its `kv` would write outside it.
  if (!client?.kv || !client.maintenance) {
    throw invalid('client must be an Etcd3 from the etcd3 package; in place of a namespace, give a prefix');
  }
  if (tls) throw invalid('tls goes with a url: a client has its own credentials');
  return (clock) => new ClientTransport(clock, client);
}

function readTls({ params }: Address, given: EtcdTls): Tls {
  const read = (name: 'ca' | 'cert' | 'key'): Buffer | undefined => {
    const [pem, file] = [given[name], params.get(name)];
    if (pem !== undefined) return Buffer.from(pem);
    return file === undefined ? undefined : readFileSync(file);
  };
  try {
    const secureContext = createSecureContext({ ca: read('ca'), cert: read('cert'), key: read('key') });
    return { secureContext, servername: given.servername ?? params.get('servername') };
  } catch (error) {
    throw invalid(`the TLS ca, cert or key could not be read: ${messageOf(error)}`, error);
  }
}
