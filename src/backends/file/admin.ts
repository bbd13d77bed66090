import { promises as fs } from 'node:fs';
import type { Finding, Place, Setup } from '../../core/contracts.ts';
import { toLockError } from '../../engines/file/index.ts';
import { checkFileSystem } from '../../kit/doctor.ts';
import { quote } from '../../util/text.ts';

export function admin(dir: string, engine: Place['engine'], prepare: () => void): Setup {
  return {
    // Two spellings of a path, or a link to it, are one place.
    locate: async () => ({ folder: await fs.realpath(dir).catch(() => dir), engine }),
    async diagnose() {
      prepare();
      const { type } = await fs
        .statfs(dir)
        .catch((error: unknown) => Promise.reject(toLockError(error, dir)));
      return [await checkAccess(dir), checkFileSystem(type)];
    },
    async init() {
      prepare();
      return [`the folder ${quote(dir)} is ready`];
    },
  };
}

function checkAccess(dir: string): Promise<Finding> {
  return fs.access(dir, fs.constants.R_OK | fs.constants.W_OK | fs.constants.X_OK).then(
    () => ({ check: 'folder', level: 'ok', message: `${quote(dir)} can be written` }),
    () => ({
      check: 'folder',
      level: 'error',
      message: `${quote(dir)} cannot be written`,
      remedy: 'give this user access to it, or name another folder',
    }),
  );
}
