import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Document, MongoClient } from 'mongodb';
import { freePort, HOST } from './ports.ts';
import { tempFolder, until } from './process.ts';
import { program } from './programs.ts';
import { group, Server } from './server.ts';
import { certificates } from './tls.ts';

export interface MongodbOptions {
  /** Further arguments. */
  args?: string[];
  /** Demand a login, and give this password to the user `root`. */
  password?: string;
  /** Accept only TLS connections. The URL names the authority to trust. */
  tls?: boolean;
}

/** A standalone MongoDB with test commands such as `configureFailPoint`. The URL's database is `holdfast`. */
export async function startMongodb({ args = [], password, tls }: MongodbOptions = {}) {
  const folder = tempFolder('mongodb');
  const port = await freePort();
  const flags = ['--dbpath=.', `--bind_ip=${HOST}`, `--port=${port}`, '--nounixsocket', '--quiet'];
  flags.push('--wiredTigerCacheSizeGB=0.25', '--setParameter=diagnosticDataCollectionEnabled=false');
  flags.push('--setParameter=enableTestCommands=1');
  const parameters = [];
  if (tls) {
    const { cert, key, caFile } = await certificates();
    writeFileSync(join(folder, 'server.pem'), key + cert);
    flags.push('--tlsMode=requireTLS', '--tlsCertificateKeyFile=server.pem', `--tlsCAFile=${caFile}`);
    flags.push('--tlsAllowConnectionsWithoutCertificates');
    parameters.push('tls=true', `tlsCAFile=${caFile}`);
  }
  if (password !== undefined) {
    flags.push('--auth');
    parameters.push('authSource=admin');
  }
  const rest = `${HOST}:${port}/holdfast${parameters.length > 0 ? `?${parameters.join('&')}` : ''}`;
  const anonymous = `mongodb://${rest}`;
  const url = password === undefined ? anonymous : `mongodb://root:${encodeURIComponent(password)}@${rest}`;

  const server = await new Server({
    url,
    port,
    folder,
    command: [await program('mongodb'), ...flags, ...args],
    ready: () => adminCommand(anonymous, { ping: 1 }, 1000),
  }).start();
  if (password !== undefined)
    await adminCommand(anonymous, { createUser: 'root', pwd: password, roles: ['root'] });
  return Object.assign(server, { command: (command: Document) => adminCommand(url, command) });
}

/** A replica set that elects within a few seconds. One member is enough for change streams. */
export async function startMongodbReplicaSet({
  size = 3,
  electionTimeoutMs = 2000,
  args = [] as string[],
} = {}) {
  const flags = [
    '--replSet=holdfast',
    '--oplogSize=16',
    '--setParameter=shutdownTimeoutMillisForSignaledShutdown=0',
  ];
  const nodes = await Promise.all(
    Array.from({ length: size }, () => startMongodb({ args: [...flags, ...args] })),
  );
  const hosts = nodes.map(({ port }) => `${HOST}:${port}`);
  await nodes[0].command({
    replSetInitiate: {
      _id: 'holdfast',
      members: hosts.map((host, _id) => ({ _id, host })),
      settings: { electionTimeoutMillis: electionTimeoutMs, heartbeatIntervalMillis: 500 },
    },
  });

  // Otherwise the first election waits for the timeout.
  await until('an election', () => nodes[0].command({ replSetStepUp: 1 }));

  /** The member that takes writes, once there is one. */
  const primary = () =>
    until('a primary', async () => {
      for (const node of nodes) {
        if (node.running && (await node.command({ hello: 1 })).isWritablePrimary) return node;
      }
      return undefined;
    });

  /** Has the primary step down, and returns its successor. */
  async function stepDown() {
    const old = await primary();
    await old.command({ replSetStepDown: 15, secondaryCatchUpPeriodSecs: 10 });
    return primary();
  }

  await until('every member to vote', async () => {
    const { members, writableVotingMembersCount } = await (await primary()).command({ replSetGetStatus: 1 });
    const serving = members.filter(({ stateStr }: Document) => ['PRIMARY', 'SECONDARY'].includes(stateStr));
    return serving.length === size && writableVotingMembersCount === size;
  });
  return { ...group(`mongodb://${hosts.join(',')}/holdfast?replicaSet=holdfast`, nodes), primary, stepDown };
}

async function adminCommand(url: string, command: Document, serverSelectionTimeoutMS = 10_000) {
  const client = new MongoClient(url, { directConnection: true, serverSelectionTimeoutMS });
  return client
    .db('admin')
    .command(command)
    .finally(() => client.close());
}
