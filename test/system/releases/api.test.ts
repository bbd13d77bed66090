// Servers: openssl

// A program written against release 1 still compiles and runs. Each check also runs on release 1, as its control.
import assert from 'node:assert/strict';
import { cpSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { root, tsc } from '../../../scripts/project.js';
import { loadRelease1, release1Folder } from '../../support/release.ts';
import { exec, tempFolder } from '../../support/servers/process.ts';
import { certificates } from '../../support/servers/tls.ts';

const release1 = release1Folder();
const read = (path: string) => readFileSync(join(release1, path), 'utf8');
const entryPoints = Object.entries<{ import?: string }>(JSON.parse(read('package.json')).exports).flatMap(
  ([subpath, paths]) => (paths.import ? [{ name: `holdfast${subpath.slice(1)}`, file: paths.import }] : []),
);

/** Each factory's options for a user's own client. */
const CLIENT_OPTIONS = {
  postgres: ['pool', 'client', 'knex', 'sequelize'],
  mysql: ['pool', 'connection', 'client', 'knex', 'sequelize'],
  sqlserver: ['pool', 'knex', 'sequelize'],
  oracle: ['pool', 'connection', 'client', 'knex', 'sequelize'],
  redis: ['client', 'clients'],
  mongodb: ['client'],
  dynamodb: ['client'],
  azblob: ['client'],
  etcd: ['client'],
  zookeeper: ['client'],
};

const dir = tempFolder('locks');
const { caFile, certFile, keyFile, ca, cert, key } = await certificates();
const AT = 'app:secret@127.0.0.1:1';
const SQL = { engine: 'lease', table: 'ops.locks', createSchema: false };
const KEYS = { partitionKey: 'PK', sortKey: 'SK', ttlAttribute: 'ttl', maxClockSkew: '1s' };
const bothWays = (url: string, settings: object) => [
  { url, ...settings },
  { url: `${url}${url.includes('?') ? '&' : '?'}${new URLSearchParams({ ...settings })}` },
];

/** Every other option, scheme and URL parameter. No factory connects. */
const SETTINGS = {
  file: [{}, { dir, engine: 'session' }, { url: 'file:' }, ...bothWays(`file://${dir}`, { engine: 'lease' })],
  memory: [{}, { name: 'shared' }, { url: 'memory:' }, { url: 'memory:shared' }],
  postgres: [
    ...bothWays(`postgres://${AT}/app`, SQL),
    ...bothWays(`postgresql://${AT}/app`, { engine: 'session', pooler: 'session' }),
    { url: `postgresql+psycopg2://${AT}/app?sslmode=require&application_name=shop` },
    { url: 'jdbc:postgresql://127.0.0.1:1/app?user=app&password=secret' },
  ],
  mysql: [...bothWays(`mysql://${AT}/app`, SQL), { url: `mariadb://${AT}/app?charset=utf8mb4` }],
  sqlserver: [
    ...bothWays(`sqlserver://${AT}/app`, SQL),
    { url: `mssql://${AT}/app?encrypt=true&trustServerCertificate=true` },
    { url: 'jdbc:sqlserver://127.0.0.1:1;databaseName=app;user=app;password=secret' },
  ],
  oracle: bothWays(`oracle://${AT}/FREEPDB1`, SQL),
  redis: [
    ...bothWays(`redis://${AT}/0`, { replicas: 1 }),
    { url: `valkey://${AT}?db=2&keyPrefix=app:&driver=redis&engine=lease` },
    { url: `rediss://${AT}?cacert=${caFile}&cert=${certFile}&key=${keyFile}&sni=cache` },
    { url: `valkeys://${AT}?insecure=true&driver=ioredis` },
    { url: `redis+sentinel://${AT},127.0.0.1:2/mymaster/0?sentinelUsername=watch&sentinelPassword=secret` },
    { url: `redis+cluster://${AT},127.0.0.1:2` },
    { url: `redis+quorum://${AT},127.0.0.1:2,127.0.0.1:3` },
  ],
  mongodb: [
    ...bothWays(`mongodb://${AT}/app?replicaSet=rs&authSource=admin`, {
      collection: 'l',
      createSchema: false,
    }),
    { url: `mongodb://${AT}`, database: 'app' },
  ],
  dynamodb: [
    ...bothWays('dynamodb://locks?region=us-east-1&profile=test&endpoint=http://127.0.0.1:1', KEYS),
    { url: 'dynamodb://?endpoint=http://127.0.0.1:1', table: 'locks' },
  ],
  azblob: [
    { url: 'azblob://locks/app?account=shop&endpoint=http://127.0.0.1:1/shop&sas=sv%3D1%26sig%3D2' },
    { url: 'azblob://locks?account=shop&endpoint=http://127.0.0.1:1/shop', folder: 'app' },
  ],
  etcd: [
    ...bothWays(`etcd://${AT},127.0.0.1:2/app`, { maxClockSkew: '2s' }),
    { url: `etcds://${AT}?ca=${caFile}&cert=${certFile}&key=${keyFile}&servername=etcd` },
    { url: `etcds://${AT}`, prefix: 'app', tls: { ca, cert, key, servername: 'etcd' } },
  ],
  zookeeper: bothWays(`zookeeper://${AT},127.0.0.1:2/app`, { acl: 'world:anyone:cdrwa' }),
};

/** A user's project, with the programs in ./program and this build as `holdfast`. */
function project(build: string): string {
  const folder = tempFolder('project');
  cpSync(new URL('program', import.meta.url), folder, { recursive: true });
  mkdirSync(join(folder, 'node_modules'));
  const links = { holdfast: build, release1, '@types': join(root, 'node_modules/@types') };
  for (const [name, target] of Object.entries(links)) symlinkSync(target, join(folder, 'node_modules', name));
  return folder;
}

/** A module that fails to compile if a type of release 1, or a member or literal of one, has gone. */
function typeChecks(): string {
  const declarations = readdirSync(join(release1, 'dist/esm'), { recursive: true, encoding: 'utf8' })
    .filter((file) => file.endsWith('.d.ts'))
    .map((file) => read(`dist/esm/${file}`))
    .join('\n');
  const lines = [
    'type Members<T> = T extends string ? T : T extends object ? keyof T : never;',
    'type None<Missing extends never> = Missing;',
  ];
  for (const [index, { name, file }] of entryPoints.entries()) {
    lines.push(`import type * as old${index} from '${name.replace('holdfast', 'release1')}';`);
    lines.push(`import type * as now${index} from '${name}';`);
    const exported = read(file.replace(/\.js$/, '.d.ts')).matchAll(
      /^export (?:type )?(?:\{[^}]*|interface \w+)/gm,
    );
    // Types and classes are capitalised, and constants have no small letters.
    for (const type of [...exported].join().match(/\b[A-Z]\w*[a-z]\w*/g) ?? []) {
      const isGeneric = RegExp(`export (interface|type) ${type}<`).test(declarations);
      const [old, now] = ['old', 'now'].map(
        (side) => `Members<${side}${index}.${type}${isGeneric ? '<string>' : ''}>`,
      );
      lines.push(`export type ${type}${index} = None<Exclude<${old}, ${now}>>;`);
    }
  }
  // A program may switch over these exhaustively, so they can gain no member either.
  for (const union of ["LockEvent['type']", 'LockErrorCode', 'Mode']) {
    const [old, now] = ['release1', 'holdfast'].map((name) => `import('${name}').${union}`);
    lines.push(
      `export type Closed${lines.length} = None<Exclude<${now}, ${old}> | Exclude<${old}, ${now}>>;`,
    );
  }
  assert.ok(lines.some((line) => line.includes('.Wait>')) && lines.length > 100);
  return lines.join('\n');
}

for (const [title, build] of Object.entries({ 'release 1': release1, "today's build": root })) {
  describe(title, () => {
    const cwd = project(build);
    writeFileSync(join(cwd, 'load.mjs'), 'export const load = (name) => import(name);\n');
    const load = async (name: string) => (await import(join(cwd, 'load.mjs'))).load(name);

    test('has every export', async () => {
      for (const { name } of entryPoints) {
        const now = await load(name);
        for (const [key, value] of Object.entries(await loadRelease1(name)))
          assert.equal(typeof now[key], typeof value, `${key} of ${name}`);
      }
    });

    test('compiles the programs, and has every type with all of its members', async () => {
      writeFileSync(join(cwd, 'types.mts'), typeChecks());
      const flags = '--noEmit --strict --skipLibCheck --types node --module nodenext --target esnext';
      const args = [tsc, ...flags.split(' '), 'application.mts', 'back-ends.mts', 'types.mts'];
      assert.equal(await exec(process.execPath, args, { cwd }).catch((error) => error.stdout || error), '');
    });

    for (const program of ['application.mts', 'back-ends.mts']) {
      test(`runs ${program}`, async () => {
        const args = ['--import', import.meta.resolve('tsx'), program];
        assert.equal(await exec(process.execPath, args, { cwd, timeout: 60_000 }), 'ok\n');
      });
    }

    for (const [name, examples] of Object.entries(SETTINGS)) {
      test(`${name}() accepts every option and URL parameter`, async () => {
        const factory = (await load(`holdfast/${name}`))[name];
        for (const options of examples) assert.doesNotThrow(() => factory(options), JSON.stringify(options));
        const complaint = async (option: string) =>
          `${await (async () => factory({ [option]: {} }).name)().catch(String)}`;
        assert.match(await complaint('nonsense'), /unknown option/);
        for (const option of CLIENT_OPTIONS[name] ?? [])
          assert.doesNotMatch(await complaint(option), /unknown option/);
      });
    }
  });
}
