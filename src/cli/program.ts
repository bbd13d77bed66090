// The flags that `run` and `lead` share: what to run, and how to stop it.

import { spawnSync } from 'node:child_process';
import { quote } from '../util/text.ts';
import type { Values } from './command.ts';
import { Exit, STATUS, usage } from './exit.ts';
import type { Program } from './supervisor/index.ts';

export const PROGRAM_FLAGS = {
  command: { short: 'c', value: 'STRING', help: 'run this with /bin/sh' },
  fence: { help: 'put a fencing token in $HOLDFAST_FENCE' },
  'max-hold': { value: 'DURATION', help: 'treat the lock as lost after this long' },
  'kill-after': { value: 'DURATION', help: 'delay from SIGTERM to SIGKILL (default: 2s)' },
} as const;

export function readProgram(
  { command: script }: Values<typeof PROGRAM_FLAGS>,
  [file, ...args]: string[],
): Program {
  if (script !== undefined && file !== undefined)
    throw usage('give the command after -- or with -c, not both');
  if (script) return { file: script, args: [], shell: true };
  if (file) return { file, args };
  throw usage('the command to run is missing; put it after --');
}

/** Throws if the program does not exist. A line of shell is checked only if it is one plain command. */
export function requireExists({ file, shell }: Program): void {
  const word = shell ? /^([\w./-]+)( [^;&|\n]*)?$/.exec(file)?.[1] : file;
  if (word === undefined || process.platform === 'win32') return;
  if (spawnSync('/bin/sh', ['-c', 'command -v -- "$1"', 'sh', word], { stdio: 'ignore' }).status)
    throw new Exit(STATUS.notFound, `cannot run ${quote(word)}: not found`);
}
