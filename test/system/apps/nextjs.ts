import assert from 'node:assert/strict';
import { readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { freePort } from '../../support/servers/ports.ts';
import { tempFolder, until } from '../../support/servers/process.ts';
import { firstExample } from './first-example.ts';
import { compileGuide, project, run, start, write } from './project.ts';

const NEXT = 'node_modules/next/dist/bin/next';
const RELOADS = 3;

const [web, example] = await Promise.all([project('web'), firstExample()]);
after(() => example.close());

const env = {
  ...example.env,
  NEXT_TELEMETRY_DISABLED: 1,
  NEXT_IGNORE_INCORRECT_LOCKFILE: 1,
  NODE_OPTIONS: `--require ${join(web, 'loopback-only.cjs')}`,
  HOSTNAME: '127.0.0.1',
};

const exampleRoute = (version: number) => ({
  'app/example/route.js': `${example.code}\nexport const POST = () => new Response('version ${version}');`,
});
write(web, { ...exampleRoute(0), 'next.config.mjs': "export default { output: 'standalone' };" });
await compileGuide(web, 'nextjs', 'preserve');

async function serve(cwd: string, ...args: string[]) {
  const PORT = await freePort();
  const server = start(cwd, args, { ...env, PORT });
  await server.prints(/Ready in/);
  const post = async (path: string) => {
    const response = await fetch(`http://127.0.0.1:${PORT}${path}`, { method: 'POST' });
    assert.equal(response.status, 200, server.output);
    return response.text();
  };
  return Object.assign(server, { post });
}

async function servesBothRoutes(cwd: string, ...args: string[]) {
  await example.isRunBy(async () => {
    await using server = await serve(cwd, ...args);
    assert.equal(await server.post('/example'), 'version 0');
    assert.equal(await server.post('/api/export'), '{"exported":true}');
  });
}

test('next build has no warning about holdfast', async () => {
  assert.doesNotMatch(await run(web, [NEXT, 'build'], env), /warning|node_modules\/holdfast/i);
});

test('the first example and the guide work under next start', () =>
  servesBothRoutes(web, NEXT, 'start', '--hostname', '127.0.0.1'));

test('the first example and the guide work in a standalone build, away from the project', async () => {
  const folder = join(tempFolder('empty'), 'standalone');
  renameSync(join(web, '.next/standalone'), folder);
  await servesBothRoutes(folder, 'server.js');
});

test('under next dev both work, and reloading leaks no connections', async () => {
  await using server = await serve(web, NEXT, 'dev', '--hostname', '127.0.0.1');
  const reload = (files: Record<string, string>, path: string, version: number) => {
    write(web, files);
    return until('the reload', async () => (await server.post(path)).includes(`version ${version}`));
  };

  // The guide keeps one `Locks`, so edits open no connection.
  const [locks, route] = ['app/locks.js', 'app/api/export/route.js'];
  const [locksCode, routeCode] = [locks, route].map((file) => readFileSync(join(web, file), 'utf8'));
  await server.post('/api/export');
  const before = await example.connections();
  for (let version = 1; version <= RELOADS; version++) {
    const edits = {
      [locks]: `${locksCode}\nglobalThis.version = 'version ${version}';`,
      [route]: routeCode.replace('exported: true', 'exported: globalThis.version'),
    };
    await reload(edits, '/api/export', version);
    assert.ok((await example.connections()) <= before);
  }

  // The first example connects again on each edit, and the idle connections close by themselves.
  await example.isRunBy(() => server.post('/example'));
  for (let version = 1; version <= RELOADS; version++) {
    await example.isRunBy(() => reload(exampleRoute(version), '/example', version));
  }
  await until('the connections to close', async () => (await example.connections()) === 0);
});
