import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { cpSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { codeBlocksIn, root, tsc } from '../../../scripts/project.js';
import { cached } from '../../support/servers/cache.ts';
import { afterExit, exec, tempFolder, until } from '../../support/servers/process.ts';
import { npm, tarball } from '../package/install.ts';

const projects = new Map<string, Promise<string>>();

/** A copy of ./NAME outside the checkout, with its locked dependencies and holdfast's tarball. Tests share it. */
export function project(name: 'web' | 'jobs' | 'old-drivers'): Promise<string> {
  if (!projects.has(name)) projects.set(name, install(name));
  return projects.get(name);
}

async function install(name: string): Promise<string> {
  const source = fileURLToPath(new URL(name, import.meta.url));
  const digest = createHash('sha256')
    .update(readFileSync(join(source, 'package-lock.json')))
    .digest('hex');
  const dependencies = await cached(`app-${name}-${digest.slice(0, 12)}`, async (folder) => {
    cpSync(source, folder, { recursive: true });
    await npm(folder, 'ci', '--ignore-scripts', '--prefer-offline');
    // npm rewrites this file in place, which through a hard link would change the cache.
    rmSync(join(folder, 'node_modules/.package-lock.json'));
  });
  const folder = tempFolder(name);
  cpSync(source, folder, { recursive: true });
  const copy = (flags: string) => exec('cp', [flags, join(dependencies, 'node_modules'), folder]);
  await copy('-al').catch(() => copy('-a'));
  await npm(folder, 'install', '--ignore-scripts', '--prefer-offline', await tarball());
  return folder;
}

export function write(folder: string, files: Record<string, string>): void {
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, path)), { recursive: true });
    writeFileSync(join(folder, path), text);
  }
}

/** Type-checks the blocks of a guide in a project, and leaves them there as JavaScript. Each begins with its path. */
export async function compileGuide(cwd: string, guide: string, module = 'nodenext'): Promise<void> {
  const blocks = codeBlocksIn(`docs/guides/${guide}.md`);
  const sources = Object.fromEntries(blocks.map(({ code }) => [/\/\/ (\S+\.ts)\n/.exec(code)[1], code]));
  const files = Object.keys(sources);
  const compilerOptions = {
    module,
    target: 'es2022',
    lib: ['esnext'],
    types: ['node'],
    typeRoots: [join(root, 'node_modules/@types')],
    strict: true,
    skipLibCheck: true,
    experimentalDecorators: true,
    emitDecoratorMetadata: true,
  };
  write(cwd, { ...sources, [`${guide}.json`]: JSON.stringify({ compilerOptions, files }) });
  const compiling = exec(process.execPath, [tsc, '--project', `${guide}.json`], { cwd });
  assert.equal(await compiling.catch((error) => error.stdout || error), '');
  for (const file of files) rmSync(join(cwd, file));
}

/** Starts a Node program, which is killed with its children when it is disposed of. */
export function start(cwd: string, args: string[], settings: Record<string, string | number> = {}) {
  const env = { PATH: process.env.PATH, HOME: tempFolder('home'), NO_COLOR: '1', ...settings };
  const child = spawn(process.execPath, args, { cwd, env, detached: true });
  const group = afterExit('kill -s KILL -- "-$1"', `${child.pid}`);
  const exited = once(child, 'close');
  const ended = new AbortController();
  const program = {
    child,
    exited,
    output: '',
    /** Waits until the program has printed this. */
    prints: (pattern: RegExp) => until(`${pattern}`, () => pattern.exec(program.output), ended.signal),
    async [Symbol.asyncDispose]() {
      group.now();
      await exited;
    },
  };
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (program.output += text));
  exited.then(() => ended.abort(new Error(`${args.join(' ')} ended, having printed:\n${program.output}`)));
  return program;
}

/** Runs a Node program that must succeed, and returns what it printed. */
export async function run(...args: Parameters<typeof start>): Promise<string> {
  await using program = start(...args);
  const [status] = await program.exited;
  assert.equal(status, 0, program.output);
  return program.output;
}
