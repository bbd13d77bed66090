import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { freePort, freePorts, HOST } from './ports.ts';
import { tempFolder, until } from './process.ts';
import { program, ZOOKEEPER_CLASSPATH } from './programs.ts';
import { group, Server } from './server.ts';

export interface ZookeeperOptions {
  /** Lines of zoo.cfg. */
  settings?: Record<string, string | number>;
  /** Arguments for Java, such as `-Dzookeeper.skipACL=yes`. */
  javaArgs?: string[];
}

const LEAN_JAVA = ['-Xmx128m', '-XX:+UseSerialGC', '-XX:TieredStopAtLevel=1', '-XX:-UsePerfData'];

/** One ZooKeeper that ticks every 200 ms, and grants sessions of 400 ms to 2 minutes. */
export function startZookeeper(options: ZookeeperOptions = {}) {
  return launch(1, options);
}

/** An ensemble of three. */
export async function startZookeeperCluster({ settings, javaArgs }: ZookeeperOptions = {}) {
  const ids = [1, 2, 3];
  const members: Record<string, string> = {};
  for (const id of ids) members[`server.${id}`] = [HOST, ...(await freePorts(2))].join(':');
  const nodes = await Promise.all(
    ids.map((id) => launch(id, { settings: { ...members, ...settings }, javaArgs })),
  );

  /** The member that leads, once there is one. */
  const leader = () =>
    until('a leader', async () => {
      for (const node of nodes) {
        if (node.running && (await node.command('srvr')).includes('Mode: leader')) return node;
      }
      return undefined;
    });

  return { ...group(`zookeeper://${nodes.map(({ port }) => `${HOST}:${port}`).join(',')}`, nodes), leader };
}

async function launch(id: number, { settings, javaArgs = [] }: ZookeeperOptions) {
  const folder = tempFolder('zookeeper');
  const port = await freePort();
  const config = {
    dataDir: folder,
    clientPort: port,
    clientPortAddress: HOST,
    tickTime: 200,
    initLimit: 100,
    syncLimit: 25,
    maxSessionTimeout: 120_000,
    maxClientCnxns: 0,
    forceSync: 'no',
    preAllocSize: 1024,
    'admin.enableServer': 'false',
    '4lw.commands.whitelist': '*',
    ...settings,
  };
  const lines = Object.entries(config).map(([name, value]) => `${name}=${value}\n`);
  writeFileSync(join(folder, 'zoo.cfg'), lines.join(''));
  writeFileSync(join(folder, 'myid'), `${id}`);

  /** Sends a four-letter word, such as `srvr` or `wchp`. */
  function command(word: string): Promise<string> {
    const socket = connect({ host: HOST, port, signal: AbortSignal.timeout(3000) });
    socket.write(word);
    return text(socket);
  }

  const java = [await program('zookeeper'), ...LEAN_JAVA, ...javaArgs];
  const server = new Server({
    url: `zookeeper://${HOST}:${port}`,
    port,
    folder,
    command: [
      ...java,
      '-cp',
      ZOOKEEPER_CLASSPATH,
      'org.apache.zookeeper.server.quorum.QuorumPeerMain',
      'zoo.cfg',
    ],
    ready: async () => (await command('srvr')).includes('Mode:'),
  });

  /** Runs a script in zkCli. */
  async function cli(script: string): Promise<void> {
    const main = [
      '-cp',
      ZOOKEEPER_CLASSPATH,
      'org.apache.zookeeper.ZooKeeperMain',
      '-server',
      `${HOST}:${port}`,
    ];
    const child = spawn(java[0], [...java.slice(1), ...main], { stdio: ['pipe', 'ignore', 'inherit'] });
    child.stdin.end(`${script}quit\n`);
    await once(child, 'exit');
  }

  return Object.assign(await server.start(), { command, cli });
}
