import { access, constants, realpath, statfs } from 'node:fs/promises';
import type { Finding, Place, Setup } from '../../core/contracts.ts';
import { toLockError } from '../../engines/file/index.ts';
import { checkFileSystem } from '../../kit/doctor.ts';
import { quote } from '../../util/text.ts';

export function admin(dir: string, engine: Place['engine'], prepare: () => void): Setup {
  return {
    // Two spellings of a path, or a link to it, are one place.
    locate: async () => ({ folder: await realpath(dir).catch(() => dir), engine }),
    async diagnose() {
      prepare();
      const { type } = await statfs(dir).catch((error: unknown) => Promise.reject(toLockError(error, dir)));
      return [await checkAccess(dir), checkFileSystem(type)];
    },
    async init() {
      prepare();
      return [`the folder ${quote(dir)} is ready`];
    },
  };
}

function checkAccess(dir: string): Promise<Finding> {
  return access(dir, constants.R_OK | constants.W_OK | constants.X_OK).then(
    () => ({ check: 'folder', level: 'ok', message: `${quote(dir)} can be written` }),
    () => ({
      check: 'folder',
      level: 'error',
      message: `${quote(dir)} cannot be written`,
      remedy: 'give this user access to it, or name another folder',
    }),
  );
}
