#!/usr/bin/env node
// The installed command. Compiling the bundle is a quarter of a quick `run`, so its compiled code is cached. The cache
// must be in place before the bundle is loaded, which is why this is a separate file.
import { createHash } from 'node:crypto';
import { mkdirSync, readFileSync, renameSync, statSync, writeFileSync } from 'node:fs';
import Module from 'node:module';
import { dirname, join } from 'node:path';
import { Script } from 'node:vm';

/** Set by the build. V8 itself checks only the length of the source. */
declare const BUNDLE_DIGEST: string;

const bundle = `${__dirname}/cli.bundle.cjs`;
/** @see https://nodejs.org/api/module.html#module-compile-cache */
const { enableCompileCache } = Module as { enableCompileCache?: (folder: string) => unknown };
const { XDG_CACHE_HOME, LOCALAPPDATA, HOME, NODE_DISABLE_COMPILE_CACHE } = process.env;
// Node's default is the shared temporary folder, where another user could plant code for root's cron job to load.
const userCache = XDG_CACHE_HOME || LOCALAPPDATA || (HOME && join(HOME, '.cache'));
const folder = userCache && !NODE_DISABLE_COMPILE_CACHE ? join(userCache, 'holdfast') : undefined;

if (folder && !enableCompileCache) {
  // Cached code keeps the path that it was compiled from, so each installation needs a cache of its own.
  const key = createHash('sha256')
    .update(BUNDLE_DIGEST + bundle)
    .digest('hex')
    .slice(0, 16);
  runWithCache(join(folder, `cli.${key}.${process.version}.${process.arch}.cache`));
} else {
  if (folder) enableCompileCache?.(folder);
  require(bundle);
}

/** What `enableCompileCache` does, for Node before 22.8. */
function runWithCache(cache: string): void {
  const cachedData = readCache(cache);
  const source = `(function (require, __filename, __dirname) {${readFileSync(bundle, 'ascii')}\n})`;
  const script = new Script(source, { filename: bundle, cachedData });
  // V8 compiles a function on its first call, so the end of a good run is when there is most to keep.
  if ((!cachedData || script.cachedDataRejected) && process.argv[2] === 'run')
    process.once('exit', (status) => status === 0 && writeCache(cache, script));
  script.runInThisContext()(require, bundle, __dirname);
}

function readCache(cache: string): Buffer | undefined {
  try {
    // Under `sudo -E`, the home folder is another user's.
    return statSync(cache).uid === (process.getuid?.() ?? 0) ? readFileSync(cache) : undefined;
  } catch {
    return undefined;
  }
}

function writeCache(cache: string, script: Script): void {
  const draft = `${cache}.${process.pid}`;
  try {
    mkdirSync(dirname(cache), { recursive: true, mode: 0o700 });
    writeFileSync(draft, script.createCachedData(), { flag: 'wx', flush: true, mode: 0o600 });
    renameSync(draft, cache);
  } catch {
    // Without a cache, the command is only a little slower.
  }
}
