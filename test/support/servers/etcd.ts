import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import { freePorts, HOST } from './ports.ts';
import { tempFolder, until } from './process.ts';
import { program } from './programs.ts';
import { group, Server } from './server.ts';
import { certificates } from './tls.ts';

export interface EtcdOptions {
  /** Further arguments. */
  args?: string[];
  /** Accept only TLS connections, under the authority of `certificates()`. */
  tls?: boolean;
}

/** One etcd. It elects fast, so its shortest lease is 1 s rather than the usual 2 s. */
export async function startEtcd({ args = [], tls }: EtcdOptions = {}) {
  const [node] = await launch(1, {
    tls,
    args: ['--heartbeat-interval=50', '--election-timeout=500', ...args],
  });
  return node;
}

/** Three members with the usual timing. */
export async function startEtcdCluster(options: EtcdOptions = {}) {
  const nodes = await launch(3, options);

  /** The member that leads, once there is one. */
  const leader = () =>
    until('a leader', async () => {
      for (const node of nodes.filter(({ running }) => running)) {
        const status = await node.call('/v3/maintenance/status');
        if (status.leader === status.header.member_id) return node;
      }
      return undefined;
    });

  return { ...group(`etcd://${nodes.map(({ port }) => `${HOST}:${port}`).join(',')}`, nodes), leader };
}

async function launch(size: number, { args = [], tls }: EtcdOptions) {
  const etcd = await program('etcd');
  const files = tls ? await certificates() : undefined;
  const peers = (await freePorts(size)).map((port) => `http://${HOST}:${port}`);

  const members = (await freePorts(size)).map(async (port, index) => {
    const endpoint = `${tls ? 'https' : 'http'}://${HOST}:${port}`;
    const flags = [
      `--name=member${index}`,
      '--data-dir=data',
      `--listen-client-urls=${endpoint}`,
      `--advertise-client-urls=${endpoint}`,
      `--listen-peer-urls=${peers[index]}`,
      `--initial-advertise-peer-urls=${peers[index]}`,
      `--initial-cluster=${peers.map((peer, index) => `member${index}=${peer}`).join(',')}`,
      ...(files ? [`--cert-file=${files.certFile}`, `--key-file=${files.keyFile}`] : []),
    ];

    /** Posts to the JSON gateway, and returns the answer even if it is an error. */
    async function call(path: string, body = {}, headers = {}) {
      const options = {
        method: 'POST',
        headers,
        ca: files?.ca,
        agent: false,
        signal: AbortSignal.timeout(10_000),
      };
      const request = (tls ? https : http).request(endpoint + path, options).end(JSON.stringify(body));
      const [response] = await once(request, 'response');
      return JSON.parse(await text(response));
    }

    /** Every key and its value. */
    async function dump(): Promise<Record<string, string>> {
      const { kvs = [] } = await call('/v3/kv/range', { key: btoa('\0'), range_end: btoa('\0') });
      const decode = (bytes = '') => Buffer.from(bytes, 'base64').toString();
      return Object.fromEntries(
        kvs.map((pair: Record<string, string>) => [decode(pair.key), decode(pair.value)]),
      );
    }

    const server = new Server({
      url: `etcd://${HOST}:${port}`,
      port,
      folder: tempFolder('etcd'),
      command: [etcd, ...flags, ...args],
      // etcd serves no client until it has joined a quorum. Any answer will do: a test may have turned on logins.
      ready: () => call('/v3/maintenance/status'),
    });
    return Object.assign(await server.start(), { endpoint, call, dump });
  });
  return Promise.all(members);
}
