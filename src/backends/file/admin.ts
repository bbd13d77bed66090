import { access, constants, realpath, statfs } from 'node:fs/promises';
import type { Finding, Place, Setup } from '../../core/contracts.ts';
import { toLockError } from '../../engines/file/index.ts';
import { quote } from '../../util/text.ts';

/** By the magic numbers of Linux. */
const NETWORK_SYSTEMS: ReadonlyMap<number, string> = new Map([
  [0x6969, 'NFS'],
  [0x517b, 'SMB'],
  [0xfe534d42, 'SMB'],
  [0xff534d42, 'SMB'],
  [0x01021997, '9P'],
  [0x00c36400, 'CephFS'],
  [0x65735546, 'FUSE'],
]);

export function admin(dir: string, engine: Place['engine'], prepare: () => void): Setup {
  return {
    // Two spellings of a path, or a link to it, are one place.
    locate: async () => ({ folder: await realpath(dir).catch(() => dir), engine }),
    async diagnose() {
      prepare();
      const { type } = await statfs(dir).catch((error: unknown) => Promise.reject(toLockError(error, dir)));
      return [await checkAccess(dir), checkSystem(type)];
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

export function checkSystem(type: number): Finding {
  const check = 'file system';
  const system = NETWORK_SYSTEMS.get(type >>> 0);
  if (!system)
    return { check, level: 'ok', message: 'not a known network file system: locks cover this machine' };
  return {
    check,
    level: 'warning',
    message: `on ${system}, a lock may cover only this machine, or be lost without notice in an outage`,
    remedy: 'use a local folder, or a database for locks between machines',
  };
}
