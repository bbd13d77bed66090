import type { Backend } from '../../core/contracts.ts';
import { invalid, LockError } from '../../core/errors.ts';
import { QueueEngine } from '../../engines/queue/index.ts';
import { readConfig } from '../../kit/config.ts';
import { setting } from '../../kit/settings.ts';
import { checkCluster, layoutUnder, showCluster } from '../../kit/tree.ts';
import { parseUrl } from '../../kit/url.ts';
import { Acl, CREATOR_ACL, OPEN_ACL } from './acl.ts';
import { zookeeperAdmin } from './admin.ts';
import { type Client, DEFAULT_PORT } from './driver.ts';
import { Ensemble, type Settings } from './ensemble.ts';
import { ZookeeperServer } from './server.ts';

/** A client from the node-zookeeper-client package. */
export interface ZookeeperClient {
  getSessionTimeout(): number;
  transaction(): unknown;
}

/** How to reach ZooKeeper. Pass `url` or `client`. */
export interface ZookeeperOptions {
  /** `zookeeper://USER:PASSWORD@HOST:2181,HOST:2181/CHROOT`. The login uses the `digest` scheme. */
  url?: string;
  /** Your own client, on which you have called `connect()`. Its session timeout is every hold's lease. */
  client?: ZookeeperClient;
  /**
   * The ACL of the nodes that holdfast makes, as zkCli writes one: `auth::cdrwa,world:anyone:r`.
   * Default: `auth::cdrwa` if the URL has a login, and otherwise `world:anyone:cdrwa`.
   */
  acl?: string;
}

const SETTINGS = { acl: setting((value) => new Acl(value)) };

/** Returns the ZooKeeper back end. Each lock is a queue of ephemeral nodes. */
export function zookeeper(options: ZookeeperOptions): Backend {
  if (options?.url !== undefined) refuseTls(options.url);
  const { settings, address, client } = readConfig(
    { name: 'zookeeper', schemes: ['zookeeper'], clients: ['client'], engine: 'queue', settings: SETTINGS },
    options,
  );
  if (address) checkCluster(address);
  const ensemble: Settings = {
    source: address ? { address } : { client: checkClient(client?.value) },
    layout: layoutUnder(address?.path ?? ''),
    acl: settings.acl ?? new Acl(address?.user === undefined ? OPEN_ACL : CREATOR_ACL),
  };
  const server = address && showCluster(address, DEFAULT_PORT);
  return {
    name: 'zookeeper',
    // Requests are pipelined, and a keepalive waits behind all that are in flight.
    maxInFlight: 128,
    setup: {
      ...zookeeperAdmin(ensemble),
      locate: async () => ({ server, folder: ensemble.layout.root, engine: 'queue', tls: false }),
    },
    open: (context) => new QueueEngine(context, new ZookeeperServer(new Ensemble(context.clock, ensemble))),
  };
}

function refuseTls(url: string): void {
  if (![...parseUrl(url).params.keys()].some((name) => /^(tls|ssl|secure)/i.test(name))) return;
  throw new LockError(
    'UNSUPPORTED',
    'node-zookeeper-client has no TLS; connect through a local TLS proxy, or use etcd with etcds://',
  );
}

function checkClient(given: unknown): Client {
  const client = given as Partial<ZookeeperClient> | undefined;
  if (typeof client?.getSessionTimeout === 'function' && typeof client.transaction === 'function')
    return client as Client;
  throw invalid("client must come from node-zookeeper-client's createClient()");
}
