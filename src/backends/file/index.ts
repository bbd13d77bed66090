import { mkdirSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import type { Backend } from '../../core/contracts.ts';
import { invalid } from '../../core/errors.ts';
import { checkOptions } from '../../core/options.ts';
import { storeEngine } from '../../engines/lease/index.ts';
import { sessionEngine } from '../../engines/session/index.ts';
import { parseUrl, takeParams } from '../../kit/url.ts';
import { quote } from '../../util/text.ts';
import { flockAdapter } from './adapter.ts';
import { explain } from './faults.ts';
import { setup } from './setup.ts';
import { fileStore } from './store.ts';

/** Where a `file` back end keeps its locks. With neither `url` nor `dir`, in `.holdfast` in the user's home. */
export interface FileOptions {
  /** `file:` or `file:///dir`, with `?engine=lease` if you like. */
  url?: string;
  /** The folder. It is made if it is missing. */
  dir?: string;
  /** `'session'` (the default) is `flock(2)`. `'lease'` keeps records, which can outlive a process. */
  engine?: 'session' | 'lease';
}

/** Locks between the processes of one machine. */
export function file(options?: FileOptions): Backend {
  const given = checkOptions(options, ['url', 'dir', 'engine']);
  const fromUrl = given.url === undefined ? {} : readUrl(given.url);
  const { dir: named = fromUrl.dir, engine = fromUrl.engine ?? 'session' } = given;
  if (engine !== 'session' && engine !== 'lease') {
    throw invalid(`engine must be "session" or "lease", not ${quote(engine)}`);
  }
  if (named !== undefined && (typeof named !== 'string' || named === '' || named.includes('\0'))) {
    throw invalid(`dir must be the path of a folder, not ${quote(named)}`);
  }
  // Not an XDG folder: cron does not set those variables, and would lock somewhere else than a shell.
  const dir = resolve(named ?? join(homedir(), '.holdfast'));

  function prepare(): void {
    try {
      mkdirSync(dir, { recursive: true, mode: named === undefined ? 0o700 : 0o777 });
    } catch (error) {
      throw explain(error, dir);
    }
  }

  return {
    name: 'file',
    access: { dir, engine },
    setup: setup(dir, prepare),
    open(context) {
      const store = fileStore(dir, prepare);
      if (engine === 'lease') return storeEngine(context, store);
      return sessionEngine(flockAdapter(dir, context, store, prepare), context);
    },
  };
}

function readUrl(url: string): { dir?: string | undefined; engine?: string | undefined } {
  const { ours, rest } = takeParams(parseUrl(url), ['engine']);
  const { scheme, hosts, path, params } = rest;
  if (scheme !== 'file') throw invalid(`expected a file: URL, not ${quote(scheme)}`);
  const [param] = params.keys();
  if (param !== undefined) throw invalid(`a file: URL takes no parameter ${quote(param)}`);
  if (hosts.some(({ host }) => host !== 'localhost')) {
    throw invalid('a file: URL has no host: write file:///absolute/folder, or file:relative/folder');
  }
  const dir = path.replace(/^~(?=\/|$)/, homedir).replace(/^\/(?=[a-z]:\/)/i, '');
  return { dir: dir || undefined, engine: ours.engine };
}
