#!/usr/bin/env node
// The installed command. Compiling the bundle is a quarter of a quick `run`, so V8's compiled form is kept
// beside it, as Python keeps a .pyc. `module.enableCompileCache` would do this, but Node 20 lacks it.
import { accessSync, constants, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { Script } from 'node:vm';

/** Set by the build. V8 itself checks only the length of the source. */
declare const BUNDLE_DIGEST: string;

const bundle = `${__dirname}/cli.bundle.cjs`;
const cache = `${__dirname}/cli.${BUNDLE_DIGEST}.${process.version}.${process.arch}.cache`;

function readCache(): Buffer | undefined {
  try {
    return readFileSync(cache);
  } catch {
    return undefined;
  }
}

function writeCache(script: Script): void {
  const draft = `${cache}.${process.pid}`;
  try {
    accessSync(__dirname, constants.W_OK);
    writeFileSync(draft, script.createCachedData(), { flag: 'wx', flush: true });
    renameSync(draft, cache);
  } catch {
    // A read-only installation is only a little slower.
  }
}

const cachedData = readCache();
const source = `(function (require, __filename) {${readFileSync(bundle, 'utf8')}\n})`;
const script = new Script(source, { filename: bundle, cachedData });
// V8 compiles a function on its first call, so the end of a good run is when there is most to keep.
if ((!cachedData || script.cachedDataRejected) && process.argv[2] === 'run')
  process.once('exit', (status) => status === 0 && writeCache(script));
script.runInThisContext()(require, bundle);
