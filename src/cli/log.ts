// What the command says on stderr besides its errors. Cron mails any output, so by default that is very little.

import { format } from 'node:util';
import type { Values } from './command.ts';
import { say } from './output.ts';
import { notBoth } from './values.ts';

export const VERBOSITY_FLAGS = {
  quiet: { short: 'q', help: 'print only errors; a busy lock is not one' },
  verbose: { short: 'v', help: 'log the wait and the hold on stderr' },
} as const;

let level: 'quiet' | 'normal' | 'verbose' = 'normal';

export function setVerbosity(flags: Values<typeof VERBOSITY_FLAGS>): void {
  notBoth(flags, 'quiet', 'verbose');
  if (flags.quiet) level = 'quiet';
  if (flags.verbose) level = 'verbose';
}

export function verbosity(): typeof level {
  return level;
}

/** Printed unless there is a `-q`. */
export function warn(message: string): void {
  if (level !== 'quiet') void say(message);
}

/** Printed only with `-v`. */
export function trace(message: string): void {
  if (level === 'verbose') void say(message);
}

/** Keeps the warnings of Node and of drivers for `-v`. The library's own also show on a terminal. */
export function captureWarnings(): void {
  process.removeAllListeners('warning').on('warning', ({ message, code }: NodeJS.ErrnoException) => {
    const isForUser = code?.startsWith('HOLDFAST_') && process.stderr.isTTY;
    (isForUser ? warn : trace)(message.replace(/^holdfast: /, '').replace(/\s*\n\s*/g, ' '));
  });
  for (const method of ['log', 'info', 'warn', 'error'] as const)
    console[method] = (...parts) => trace(format(...parts));
}
