import { accessKind } from '../../core/access.ts';
import type { Place } from '../../core/contracts.ts';
import { invalid } from '../../core/errors.ts';
import type { Connector, ConnectScope } from '../../kit/connector.ts';
import { loadDriver } from '../../kit/driver.ts';
import { formatHost } from '../../kit/url.ts';
import type { Clock } from '../../util/clock.ts';
import { quote } from '../../util/text.ts';
import { RedisConnection } from './connection.ts';
import type { Client, ClientSettings, OwnClient, TcpAddress, UserClient } from './driver/client.ts';
import {
  askOnce,
  duplicateConnector,
  firstAnswer,
  ownConnector,
  userConnector,
} from './driver/connectors.ts';
import { adoptIoredis, createIoredis, type Ioredis, type IoredisModule } from './driver/ioredis.ts';
import {
  adoptNodeRedis,
  createNodeRedis,
  type NodeRedis,
  type NodeRedisModule,
} from './driver/node-redis.ts';
import { clientOfSend, type SendCommand } from './driver/send.ts';
import { sentinelConnector } from './driver/sentinel.ts';
import { isBadLogin } from './errors.ts';
import { KEY_PREFIX } from './keys.ts';
import type { Target } from './target.ts';

const PACKAGES = [
  { name: 'ioredis', minVersion: '5', bundled: () => import('ioredis' as string) },
  { name: 'redis', minVersion: '5', bundled: () => import('redis' as string) },
];

/** A server, a Cluster or a set of Sentinels that has been checked, but not yet connected to. */
export interface Endpoint {
  /** For messages. */
  readonly label: string;
  readonly isCluster: boolean;
  /** Absent for a user's client: only the server can say where that leads. */
  readonly place?: Omit<Place, 'engine'>;
  connector(clock: Clock): Connector<Client>;
}

/** The `Backend.access` of Redis. */
export interface RedisAccess {
  /** More than one for a quorum. */
  readonly endpoints: readonly Endpoint[];
  readonly replicas: number;
}

export const REDIS_ACCESS = accessKind<RedisAccess>('redis');

export function connectionTo(endpoint: Endpoint, clock: Clock): RedisConnection {
  return new RedisConnection(endpoint.connector(clock), clock, endpoint.isCluster);
}

export function endpointOfTarget(target: Target): Endpoint {
  const { kind, hosts, socket, service, database, keyPrefix, tls } = target;
  const label = socket ?? hosts.map(formatHost).join(',');
  const server = kind === 'sentinel' ? `${service} at ${label}` : label;
  return {
    label,
    isCluster: kind === 'cluster',
    place: { server, database: `${database}`, folder: keyPrefix + KEY_PREFIX, tls: tls !== undefined },
    connector: (clock) => connectorOf(target, clock),
  };
}

/** With `blocks`, holdfast sends commands that block, and so works on a duplicate of the client. */
export function endpointOfClient(client: unknown, label: string, blocks: boolean): Endpoint {
  const user = adopt(client, label, blocks);
  const connector = (clock: Clock): Connector<Client> => {
    if (user.sentinels) return sentinelConnector(user.sentinels, clock);
    return blocks ? duplicateConnector(user) : userConnector(user);
  };
  return { label, isCluster: user.isCluster, connector };
}

export function endpointOfSend(send: unknown, keyPrefix: string): Endpoint {
  if (typeof send !== 'function') throw invalid(`send must be a function, not ${quote(send)}`);
  const client = clientOfSend(send as SendCommand, keyPrefix);
  return {
    label: 'send',
    isCluster: false,
    connector: () => userConnector({ isCluster: false, open: () => client }),
  };
}

function adopt(client: unknown, label: string, blocks: boolean): UserClient {
  const has = (method: string): boolean => typeof Object(client)[method] === 'function';
  if (has('duplicate') && has('defineCommand')) {
    if (has('call')) return adoptIoredis(client as Ioredis, blocks);
    throw invalid(
      `${label} has no call(), so it may be a mock of ioredis: for tests without a server, use 'memory:'`,
    );
  }
  if (has('sendCommand') && (has('duplicate') || has('getMasterNode')))
    return adoptNodeRedis(client as NodeRedis);
  const hint = has('then') ? 'await it first' : 'for any other client, use redis({ send })';
  throw invalid(
    `${label} must be a client, Cluster or Sentinel of ioredis or redis, not ${quote(client)}; ${hint}`,
  );
}

function connectorOf(target: Target, clock: Clock): Connector<Client> {
  const { kind, hosts, socket, service, sentinelLogin } = target;
  if (kind === 'cluster') return ownConnector((scope) => createCluster(target, scope), true);
  if (kind === 'single') {
    const address = socket === undefined ? (hosts[0] as TcpAddress) : { path: socket };
    return ownConnector((scope) => createWithLogin(target, { address }, scope));
  }
  return sentinelConnector(
    {
      service,
      addresses: hosts,
      createSentinel: (address) => create(target, { address, login: sentinelLogin, database: 0 }),
      createPrimary: (address, scope) => createWithLogin(target, { address }, scope),
    },
    clock,
  );
}

type Overrides = Partial<ClientSettings> & Pick<ClientSettings, 'address'>;

/** Starts from the node that answers first. A driver would wait for one that has stopped answering. */
async function createCluster(target: Target, scope: ConnectScope): Promise<OwnClient> {
  const reach = async (address: TcpAddress): Promise<TcpAddress> => {
    const node = await createWithLogin(target, { address }, scope);
    await askOnce(node, scope, () => node.send(['cluster', 'slots']));
    return address;
  };
  const address = await firstAnswer(target.hosts.map(reach));
  return createWithLogin(target, { address, isCluster: true }, scope);
}

/**
 * In `redis://WORD@host`, redis-cli, Lettuce and Symfony take the word for a password, and the drivers for a user
 * who needs none. The server decides. The password is tried first, since failed user names go into its ACL log.
 */
async function createWithLogin(
  target: Target,
  overrides: Overrides,
  scope: ConnectScope,
): Promise<OwnClient> {
  const word = target.userOrPassword;
  if (word === undefined) return create(target, overrides);
  const anonymous = await create(target, { address: overrides.address, login: {}, database: 0, extras: {} });
  const login = await askOnce(anonymous, scope, () => anonymous.send(['auth', word])).then(
    () => ({ password: word }),
    (error: unknown) => (isBadLogin(error) ? { username: word } : Promise.reject(error)),
  );
  return create(target, { ...overrides, login });
}

async function create(target: Target, overrides: Overrides): Promise<OwnClient> {
  const packages = PACKAGES.filter(({ name }) => target.drivers.includes(name));
  const driver = await loadDriver<IoredisModule | NodeRedisModule>('redis', ...packages);
  const settings = { ...target, ...overrides };
  if ('Cluster' in driver) return createIoredis(driver, settings);
  // Earlier releases ignored these with this driver, so honouring them would move the locks.
  if (target.addressParam)
    throw invalid(
      `the redis package does not take ${target.addressParam}= from a URL: write redis://HOST:PORT or redis+unix:///PATH`,
    );
  return createNodeRedis(driver, settings);
}
