import { existsSync, readdirSync, readFileSync, realpathSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { exclusively } from '../../../scripts/exclusively.js';
import { cache, cached, isCached } from './cache.ts';
import { exec, isRoot, type User, unprivileged } from './process.ts';

interface Program {
  file: string;
  /** What it must print for `args`. A name proves nothing: `mysqld` is often MariaDB, and shims may be hollow. */
  prints: RegExp;
  args?: string[];
  /** Programs that must lie next to it. */
  beside?: string[];
  user?: User;
  conda?: string;
  apt?: string[];
}

export const ZOOKEEPER_CLASSPATH = process.env.ZOOKEEPER_CLASSPATH || '/usr/share/java/zookeeper.jar';

/** A library that MariaDB loads, so `program('galera')` only makes sure that it is there. */
export const GALERA_PROVIDER = process.env.GALERA_PROVIDER || '/usr/lib/galera/libgalera_smm.so';

const programs = {
  postgres: {
    file: 'postgres',
    prints: /\(PostgreSQL\)/,
    beside: ['initdb', 'pg_basebackup'],
    user: unprivileged,
    conda: 'postgresql',
    apt: ['postgresql'],
  },
  pgbouncer: { file: 'pgbouncer', prints: /^PgBouncer/, user: unprivileged, apt: ['pgbouncer'] },
  pgpool: { file: 'pgpool', prints: /^pgpool-II/, user: unprivileged, apt: ['pgpool2'] },
  redis: { file: 'redis-server', prints: /^Redis server/, conda: 'redis-server', apt: ['redis-server'] },
  valkey: { file: 'valkey-server', prints: /server v=/i, conda: 'valkey-server', apt: ['valkey-server'] },
  mysql: { file: 'mysqld', prints: /^(?!.*MariaDB).* Ver \d/, conda: 'mysql-server' },
  mariadb: { file: 'mariadbd', prints: /MariaDB/, apt: ['mariadb-server-core', 'mariadb-client-core'] },
  galera: { file: 'ls', args: [GALERA_PROVIDER], prints: /libgalera/, apt: ['galera-4'] },
  mongodb: { file: 'mongod', prints: /^db version/, conda: 'mongodb' },
  etcd: { file: 'etcd', prints: /^etcd Version/, conda: 'etcd', apt: ['etcd-server'] },
  kubernetes: {
    file: 'kube-apiserver',
    prints: /^Kubernetes/,
    beside: ['kube-scheduler'],
    conda: 'kubernetes-server',
  },
  moto: {
    file: 'python3',
    args: ['-c', 'from importlib.metadata import version as v; v("flask-cors"); print("moto", v("moto"))'],
    prints: /^moto [5-9]/,
    conda: 'moto',
  },
  seaweedfs: { file: 'weed', args: ['version'], prints: /^version/, conda: 'seaweedfs' },
  minio: { file: 'minio', prints: /^minio version/, conda: 'minio-server' },
  rclone: { file: 'rclone', args: ['serve', 's3', '--help'], prints: /--auth-key/, conda: 'rclone' },
  zookeeper: {
    file: 'java',
    args: ['-cp', ZOOKEEPER_CLASSPATH, 'org.apache.zookeeper.version.VersionInfoMain'],
    prints: /ZooKeeper/,
    apt: ['libzookeeper-java', 'default-jre-headless'],
  },
  /** For `node:sqlite` and better-sqlite3, which need a newer Node than holdfast does. */
  node24: { file: 'node', prints: /^v(2[4-9]|[3-9]\d)\./, conda: 'nodejs=24' },
  zsh: { file: 'zsh', prints: /^zsh \d/, conda: 'zsh', apt: ['zsh'] },
  fish: { file: 'fish', prints: /^fish, version/, conda: 'fish', apt: ['fish'] },
  openssl: { file: 'openssl', args: ['version'], prints: /SSL/, conda: 'openssl', apt: ['openssl'] },
  wine: { file: 'wine', prints: /^wine-\d/m, apt: ['wine', 'wine64'] },
} satisfies Record<string, Program>;

export type ProgramName = keyof typeof programs;

const located = new Map<ProgramName, Promise<string>>();

/** The programs that a test file names in a line such as `// Servers: postgres, pgbouncer`. */
export function declaredIn(testFile: string): ProgramName[] {
  const names = /^\/\/ Servers: (.+)$/m.exec(readFileSync(testFile, 'utf8'))?.[1].split(/, */) ?? [];
  const unknown = names.find((name) => !Object.hasOwn(programs, name));
  if (unknown === undefined) return names as ProgramName[];
  throw new Error(
    `${testFile} declares "${unknown}", which is not one of ${Object.keys(programs).join(', ')}`,
  );
}

/** The path of a server's program, installed first if need be. Rejects with how to get it. */
export async function program(name: ProgramName): Promise<string> {
  const main = process.argv[1];
  if (main?.endsWith('.test.ts') && !declaredIn(main).includes(name)) {
    const line = `// Servers: ${[...declaredIn(main), name].join(', ')}`;
    throw new Error(`${main} uses ${name} without declaring it. Begin the file with: ${line}`);
  }
  const path = located.get(name) ?? findOrInstall(name, programs[name]);
  located.set(name, path);
  return path;
}

/** Installs one conda-forge package into the cache, once, and returns its folder of programs. */
export async function condaInstall(spec: string, platform?: 'win-64'): Promise<string> {
  const create = ['create', '--yes', '--quiet', '--override-channels', '--channel', 'conda-forge'];
  if (platform) create.push('--platform', platform);
  const prefix = await cached(cacheName(platform ? `${spec}-${platform}` : spec), (folder) => {
    console.error(`Installing ${spec} from conda-forge into ${folder}`);
    return exec('micromamba', [...create, '--root-prefix', join(cache, '.mamba'), '--prefix', folder, spec]);
  });
  return platform ? prefix : join(prefix, 'bin');
}

function aptInstall(packages: string[]): Promise<unknown> {
  const options = { env: { ...process.env, DEBIAN_FRONTEND: 'noninteractive' } };
  const install = [
    'install',
    '--yes',
    '--no-install-recommends',
    '-o',
    'DPkg::Lock::Timeout=300',
    ...packages,
  ];
  return exclusively('apt', async () => {
    console.error(`Installing ${packages.join(' ')} with apt`);
    // One unreachable source fails the update, and the install may still work.
    await exec('apt-get', ['update'], options).catch(() => {});
    await exec('apt-get', install, options);
  });
}

async function findOrInstall(name: string, wanted: Program): Promise<string> {
  const { conda, apt } = wanted;
  const installers = [];
  if (conda && onPath('micromamba')) installers.push(() => condaInstall(conda));
  if (apt && isRoot && onPath('apt-get')) installers.push(() => aptInstall(apt));

  let path = await find(wanted);
  let cause: unknown;
  for (const install of installers) {
    if (path) break;
    await install().catch((error) => {
      cause = error;
    });
    path = await find(wanted);
  }
  if (path) return path;

  const ways = [
    conda && `install micromamba, and the tests fetch ${conda} from conda-forge`,
    apt && `run \`sudo apt-get install ${apt.join(' ')}\``,
    name === 'zookeeper' ? 'set ZOOKEEPER_CLASSPATH' : `put ${wanted.args ? name : wanted.file} on PATH`,
  ];
  const failure =
    cause instanceof Error ? ` Installing failed: ${cause.message.trim().split('\n').at(-1)}` : '';
  throw new Error(`${name} is missing: ${ways.filter(Boolean).join('; or ')}.${failure}`, { cause });
}

async function find({ file, prints, args = ['--version'], beside = [], user, conda }: Program) {
  const installed = conda && isCached(cacheName(conda)) ? [join(cache, cacheName(conda), 'bin')] : [];
  for (const folder of [...installed, ...pathFolders(), ...debianFolders()]) {
    if (!existsSync(join(folder, file))) continue;
    // Follow links only to find the neighbours: Python and Redis act on the name they are called by.
    const path = beside.length > 0 ? realpathSync(join(folder, file)) : join(folder, file);
    if (!beside.every((other) => existsSync(join(dirname(path), other)))) continue;
    if (prints.test(await exec(path, args, { ...user }).catch(() => ''))) return path;
  }
  return undefined;
}

const cacheName = (spec: string) => spec.replace('=', '-');

const pathFolders = () => (process.env.PATH ?? '').split(delimiter).filter(Boolean);

export const onPath = (file: string) => pathFolders().some((folder) => existsSync(join(folder, file)));

function debianFolders(): string[] {
  const postgres = '/usr/lib/postgresql';
  const newestFirst = existsSync(postgres) ? readdirSync(postgres).sort((a, b) => Number(b) - Number(a)) : [];
  return ['/usr/sbin', '/usr/bin', ...newestFirst.map((version) => join(postgres, version, 'bin'))];
}
