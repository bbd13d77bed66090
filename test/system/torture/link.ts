// Puts a relay between a worker and the servers. The worker's sockets are redirected, and not its URL, because the
// driver of a cluster learns the servers' own addresses and connects to those.
import { Socket } from 'node:net';
import { addressesIn, Relay } from '../../../src/testing/relay.ts';
import { HOST } from '../../support/servers/ports.ts';

/** Starts one relay in front of all these ports. The result's `ports` is for `redirectPorts`. */
export async function startLink(serverPorts: number[], latencyMs: number) {
  if (serverPorts.length === 0) return { relay: undefined, ports: {} };
  const relay = await Relay.start(`tcp://${serverPorts.map((port) => `${HOST}:${port}`).join()}`);
  relay.slowReplies(latencyMs);
  const relayPorts = addressesIn(relay.url).map((address) => Number(address.split(':')[1]));
  return { relay, ports: Object.fromEntries(serverPorts.map((port, index) => [port, relayPorts[index]])) };
}

/** From now on, a connection that this thread opens to one of these ports goes to the other. */
export function redirectPorts(ports: Record<number, number>): void {
  const { connect } = Socket.prototype;
  Socket.prototype.connect = function (this: Socket, ...given) {
    // `net.connect` passes its arguments as one array.
    const args = Array.isArray(given[0]) ? given[0] : given;
    const port = ports[args[0]?.port ?? args[0]];
    if (port) args[0] = typeof args[0] === 'object' ? { ...args[0], port } : port;
    return connect.apply(this, given);
  };
}
