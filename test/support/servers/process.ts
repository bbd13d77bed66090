import { execFile, spawn } from 'node:child_process';
import { chmodSync, chownSync, mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';

export const isRoot = process.getuid?.() === 0;

/** Whom to run a server as if it refuses root: `nobody`, or else the current user. */
export const unprivileged: User = isRoot ? { uid: 65534, gid: 65534 } : {};

export interface User {
  uid?: number;
  gid?: number;
}

/** Runs a program to its end and returns all that it printed. */
export async function exec(file: string, args: string[], options = {}): Promise<string> {
  const { stdout, stderr } = await promisify(execFile)(file, args, {
    cwd: '/',
    maxBuffer: 2 ** 26,
    ...options,
  });
  return stdout + stderr;
}

/**
 * Has a shell run `script` once this process is gone, however it ends: the shell waits on a pipe that only we
 * hold open.
 */
export function afterExit(script: string, ...args: string[]) {
  const shell = spawn('/bin/sh', ['-c', `read -r _ || { ${script}; }`, 'sh', ...args], {
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
  });
  shell.unref();
  shell.stdin.on('error', () => {});
  return { callOff: () => shell.stdin.end('\n'), now: () => shell.stdin.end() };
}

let scratch: string | undefined;

/** A new empty folder, removed after this process ends. */
export function tempFolder(name: string, { uid, gid }: User = {}): string {
  if (!scratch) {
    // Root's own TMPDIR may be closed to `nobody`.
    scratch = mkdtempSync(join(isRoot ? '/tmp' : tmpdir(), 'holdfast-test-'));
    chmodSync(scratch, 0o711);
    // The pause lets servers that are being killed at the same moment stop writing.
    afterExit('sleep 2; rm -rf "$1"', scratch);
  }
  const folder = mkdtempSync(join(scratch, `${name}-`));
  if (uid !== undefined && gid !== undefined) chownSync(folder, uid, gid);
  return folder;
}

/** Calls `probe` until it returns something truthy. A probe that throws is tried again. */
export async function until<T>(what: string, probe: () => T | Promise<T>, signal?: AbortSignal) {
  const deadlineMs = performance.now() + 90_000;
  let cause: unknown;
  for (let pauseMs = 20; performance.now() < deadlineMs; pauseMs = Math.min(pauseMs * 1.5, 200)) {
    signal?.throwIfAborted();
    try {
      const found = await probe();
      if (found) return found;
    } catch (error) {
      cause = error;
    }
    await sleep(pauseMs);
  }
  throw new Error(`Gave up waiting for ${what}`, { cause });
}
