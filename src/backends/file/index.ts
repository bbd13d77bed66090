import { mkdirSync } from 'node:fs';
import { homedir } from 'node:os';
import { isAbsolute, join, resolve } from 'node:path';
import type { Backend } from '../../core/contracts.ts';
import { invalid } from '../../core/errors.ts';
import { FileEngine, IS_WINDOWS, oneAtATime, toLockError } from '../../engines/file/index.ts';
import { storeEngine } from '../../engines/lease/index.ts';
import { readConfig } from '../../kit/config.ts';
import { choice, setting, withDefault } from '../../kit/settings.ts';
import type { Address } from '../../kit/url.ts';
import { quote } from '../../util/text.ts';
import { FILE_ACCESS } from './access.ts';
import { admin } from './admin.ts';
import { loadCalls } from './flock.ts';
import { FileStore } from './store.ts';

/** Where the file back end keeps its locks. Default: `~/.holdfast`. */
export interface FileOptions {
  /** `file:` or `file:///dir`, optionally with `?engine=lease`. */
  url?: string;
  /** The folder for lock files. It is created if it is missing. */
  dir?: string;
  /** `'session'` (the default) uses the kernel's file locks. `'lease'` uses records, which can outlive a process. */
  engine?: 'session' | 'lease';
}

const SPEC = {
  name: 'file',
  schemes: ['file'],
  isUrlOptional: true,
  settings: { dir: setting(checkDir), engine: withDefault(choice(['session', 'lease']), 'session') },
};

/** Returns the file back end, for locks between the processes of one machine. */
export function file(options?: FileOptions): Backend {
  const { settings, address } = readConfig(SPEC, options);
  const { engine, dir: named = address && dirIn(address) } = settings;
  // Not an XDG folder: cron does not set those variables, and would lock somewhere else than a shell.
  const dir = resolve(named ?? join(home(), '.holdfast'));

  function prepare(): void {
    try {
      mkdirSync(dir, { recursive: true, mode: named === undefined ? 0o700 : 0o777 });
    } catch (error) {
      throw toLockError(error, dir);
    }
  }

  return {
    name: 'file',
    options: { dir, engine },
    access: FILE_ACCESS.wrap({ dir, engine }),
    // Records are read and written on Node's few threads, where a renewal would wait behind all that is in flight.
    maxInFlight: 16,
    setup: admin(dir, engine, prepare),
    open(context) {
      const guard = IS_WINDOWS ? oneAtATime(dir, prepare, loadCalls, context.clock) : undefined;
      const store = new FileStore(dir, prepare, context.clock, guard);
      if (engine === 'lease') return storeEngine(context, store);
      return new FileEngine({ dir, store, prepare, loadCalls }, context);
    },
  };
}

function checkDir(dir: unknown): string {
  if (typeof dir === 'string' && dir !== '' && !dir.includes('\0')) return dir;
  throw invalid(`dir must be the path of a folder, not ${quote(dir)}`);
}

function dirIn({ hosts, path }: Address): string | undefined {
  if (hosts.some(({ host }) => host !== 'localhost')) {
    const absolute = IS_WINDOWS ? 'C:/folder' : 'absolute/folder';
    throw invalid(`a file: URL has no host: write file:///${absolute}, or file:relative/folder`);
  }
  const slashed = IS_WINDOWS ? path.replaceAll('\\', '/') : path;
  return path ? checkDir(slashed.replace(/^~(?=\/|$)/, home).replace(/^\/(?=[a-z]:\/)/i, '')) : undefined;
}

/** With an empty `HOME`, each working folder would get locks of its own. */
function home(): string {
  let cause: unknown;
  try {
    if (isAbsolute(homedir())) return homedir();
  } catch (error) {
    cause = error;
  }
  throw invalid(
    'this user has no home folder to keep locks in: set HOME, or name a folder, as in file:///var/lock/app',
    cause,
  );
}
