import type { Backend } from '../../core/contracts.ts';
import { invalid, LockError } from '../../core/errors.ts';
import { checkOptions } from '../../core/options.ts';
import { layoutUnder, QueueEngine } from '../../engines/queue/index.ts';
import { parseUrl } from '../../kit/url.ts';
import { readUrl } from '../shared/queue-setup.ts';
import { Acl, CREATOR_ACL, OPEN_ACL } from './acl.ts';
import type { Client } from './driver.ts';
import { Ensemble, type Settings } from './ensemble.ts';
import { ZookeeperServer } from './server.ts';
import { zookeeperSetup } from './setup.ts';

/** A client from the node-zookeeper-client package. */
export interface ZookeeperClient {
  getSessionTimeout(): number;
  transaction(): unknown;
}

/** How to reach ZooKeeper. Give either `url` or `client`. */
export interface ZookeeperOptions {
  /** `zookeeper://USER:PASSWORD@HOST:2181,HOST:2181/CHROOT`. The login is a digest one. */
  url?: string;
  /** Your own client, on which you have called `connect()`. Its session timeout is every hold's lease. */
  client?: ZookeeperClient;
  /**
   * The ACL of the nodes that holdfast makes, as zkCli writes one: `auth::cdrwa,world:anyone:r`.
   * Default: `auth::cdrwa` if the URL has a login, and otherwise `world:anyone:cdrwa`.
   */
  acl?: string;
}

/** Locks on ZooKeeper: a queue of ephemeral nodes for each name. */
export function zookeeper(options: ZookeeperOptions): Backend {
  const { url, client, acl } = checkOptions(options, ['url', 'client', 'acl']);
  if ((url === undefined) === (client === undefined))
    throw invalid('give zookeeper() either a url or a client');
  const settings = url === undefined ? fromClient(client, acl) : fromUrl(url, acl);
  return {
    name: 'zookeeper',
    setup: zookeeperSetup(settings),
    open: (context) => new QueueEngine(context, new ZookeeperServer(new Ensemble(context.clock, settings))),
  };
}

function fromUrl(url: string, acl: string | undefined): Settings {
  if ([...parseUrl(url).params.keys()].some((name) => /^(tls|ssl|secure)/i.test(name))) {
    throw new LockError(
      'UNSUPPORTED',
      'node-zookeeper-client has no TLS; connect through a local TLS proxy, or use etcd with etcds://',
    );
  }
  const address = readUrl(url, ['zookeeper'], ['acl']);
  const rules = acl ?? address.params.get('acl') ?? (address.user === undefined ? OPEN_ACL : CREATOR_ACL);
  return { source: { address }, layout: layoutUnder(address.path), acl: new Acl(rules) };
}

function fromClient(client: ZookeeperClient | undefined, acl = OPEN_ACL): Settings {
  if (typeof client?.getSessionTimeout !== 'function' || typeof client.transaction !== 'function') {
    throw invalid("client must come from node-zookeeper-client's createClient()");
  }
  return { source: { client: client as Client }, layout: layoutUnder(''), acl: new Acl(acl) };
}
