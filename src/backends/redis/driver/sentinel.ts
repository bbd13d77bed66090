import { transientError } from '../../../core/errors.ts';
import type { Connector, ConnectScope } from '../../../kit/connector.ts';
import { Subscription } from '../../../kit/subscription.ts';
import type { Clock } from '../../../util/clock.ts';
import { ignore } from '../../../util/errors.ts';
import { quote } from '../../../util/text.ts';
import { classifyFromSentinel } from '../errors.ts';
import type { Client, OwnClient, Sentinels, TcpAddress } from './client.ts';
import { connectClient, firstAnswer, ownConnector } from './connectors.ts';

/**
 * The events that name a new primary. The Sentinel that leads a failover sends the first at once, and the second
 * only after it has reconfigured the other replicas.
 * @see https://redis.io/docs/latest/operate/oss_and_stack/management/sentinel/#pubsub-messages
 */
const EVENTS = {
  '+promoted-slave': /^slave \S+ (?<host>\S+) (?<port>\d+) @ (?<service>.+) \S+ \d+$/,
  '+switch-master': /^(?<service>.+) \S+ \d+ (?<host>\S+) (?<port>\d+)$/,
};

/**
 * Connects to the primary that the Sentinels name, and drops the connection as soon as one names another. After a
 * planned failover the old primary goes on taking writes for seconds, so no error would tell.
 */
export function sentinelConnector(sentinels: Sentinels, clock: Clock): Connector<OwnClient> {
  /** The other Sentinels that were last reported, in case all of those that were given have gone. */
  let peers: readonly TcpAddress[] = [];

  return ownConnector(async (scope) => {
    let primary: TcpAddress | undefined;
    const watch = (address: TcpAddress): Promise<TcpAddress> =>
      watchSentinel(sentinels, address, clock, scope, {
        onPeers: (reported) => {
          peers = reported;
        },
        onPrimary: (named) => {
          primary ??= named;
          if (named.host !== primary.host || named.port !== primary.port) scope.lost();
        },
      });
    const first = await firstAnswer(sentinels.addresses.map(watch)).catch((error: unknown) =>
      firstAnswer([Promise.reject(error), ...peers.map(watch)]),
    );
    primary ??= first;
    return sentinels.createPrimary(primary, scope);
  });
}

interface SentinelListener {
  /** Called with each event, and with the Sentinel's answer after a reconnection, when an event may have been missed. */
  onPrimary(address: TcpAddress): void;
  onPeers(addresses: TcpAddress[]): void;
}

/** Listens to one Sentinel until `scope` closes. Returns its first answer to where the primary is. */
function watchSentinel(
  sentinels: Sentinels,
  address: TcpAddress,
  clock: Clock,
  scope: ConnectScope,
  listener: SentinelListener,
): Promise<TcpAddress> {
  const { service } = sentinels;
  return new Promise((resolve, reject) => {
    let attempts = 0;
    async function connect(own: ConnectScope): Promise<void> {
      const report = attempts++ === 0 ? resolve : listener.onPrimary;
      try {
        const client = await connectClient(await sentinels.createSentinel(address), own);
        await askForPeers(client, service).then(listener.onPeers, ignore);
        // Sent together, so that no failover falls between the answer and the subscriptions.
        const answered = askForPrimary(client, service).then(report);
        const subscribed = subscribe(client, service, listener.onPrimary);
        await Promise.all([answered, subscribed.catch(ignore)]);
        await subscribed;
      } catch (error) {
        reject(classifyFromSentinel(error));
        throw error;
      }
    }
    const subscription = new Subscription({ connect, classify: classifyFromSentinel }, clock, ignore);
    subscription.keepOpen();
    scope.onClose(() => {
      reject(transientError('the search for the primary was given up'));
      return subscription.close();
    });
  });
}

function subscribe(
  client: OwnClient,
  service: string,
  onPrimary: (address: TcpAddress) => void,
): Promise<unknown> {
  const subscriptions = Object.entries(EVENTS).map(([channel, pattern]) =>
    client.subscribe(channel, (message) => {
      const event = pattern.exec(message)?.groups;
      if (event?.service === service) onPrimary({ host: String(event.host), port: Number(event.port) });
    }),
  );
  return Promise.all(subscriptions);
}

async function askForPrimary(client: Client, service: string): Promise<TcpAddress> {
  const reply = await client.send(['sentinel', 'get-master-addr-by-name', service]);
  if (!Array.isArray(reply)) throw transientError(`Sentinel knows no primary called ${quote(service)}`);
  return { host: String(reply[0]), port: Number(String(reply[1])) };
}

async function askForPeers(client: Client, service: string): Promise<TcpAddress[]> {
  const peers = (await client.send(['sentinel', 'sentinels', service])) as object[];
  return peers.map((peer) => {
    // A list of names and values in RESP2, and a map in RESP3.
    const fields = (Array.isArray(peer) ? peer : Object.entries(peer).flat()).map(String);
    const field = (name: string): string => String(fields[fields.indexOf(name) + 1]);
    return { host: field('ip'), port: Number(field('port')) };
  });
}
