import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const MAIN = fileURLToPath(new URL('main.ts', import.meta.url));

/** Runs `npm run simulate`, which is several times as fast as the same code in a test. It rejects on a violation. */
export async function runCommand(...args: string[]): Promise<string> {
  return (await promisify(execFile)(process.execPath, ['--import', 'tsx', MAIN, ...args])).stdout;
}
