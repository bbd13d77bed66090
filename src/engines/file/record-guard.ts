import { createHash } from 'node:crypto';
import { sep } from 'node:path';
import { transientError } from '../../core/errors.ts';
import { jitter } from '../../core/retry.ts';
import type { Clock } from '../../util/clock.ts';
import { LockFolder } from './folder.ts';
import type { OpenFile } from './open-file.ts';
import type { SystemCalls } from './system-calls.ts';

const GATE_POLL_MS = 8;
const NEXT_POLL_MS = 2;
const LONGEST_WAIT_MS = 5000;

/** Runs one read or write of a record. */
export type RecordGuard = <T>(key: string, access: () => Promise<T>) => Promise<T>;

/**
 * Lets one process at a time at each record, which the store needs on Windows. There a folder cannot be renamed
 * while a file in it is open, and two processes that rename the same folder at once can both succeed.
 */
export function oneAtATime(
  dir: string,
  prepare: () => void,
  loadCalls: () => Promise<SystemCalls>,
  clock: Clock,
): RecordGuard {
  let folder: LockFolder | undefined;
  return async (key, access) => {
    const calls = await loadCalls();
    folder ??= new LockFolder(dir, calls, prepare);
    const hash = createHash('sha256').update(key).digest('hex').slice(0, 32);
    const file = await takeInTurn(folder, `${dir}${sep}record.${hash}`, clock);
    try {
      return await access();
    } finally {
      file.remove();
    }
  };
}

/**
 * Whoever is next holds the gate. Without it, a busy process would take the lock back before any other looked, and
 * could keep a holder from renewing.
 */
async function takeInTurn(folder: LockFolder, stem: string, clock: Clock): Promise<OpenFile> {
  const giveUpAt = clock.now() + LONGEST_WAIT_MS;
  const poll = async (path: string, pauseMs: number): Promise<OpenFile> => {
    for (; clock.now() < giveUpAt; await clock.sleep(jitter(pauseMs))) {
      const file = folder.take(path, 'exclusive');
      if (file) return file;
    }
    throw transientError('another process has stopped while it was reading or writing a record');
  };
  const gate = await poll(`${stem}.gate.lock`, GATE_POLL_MS);
  try {
    return await poll(`${stem}.lock`, NEXT_POLL_MS);
  } finally {
    gate.remove();
  }
}
