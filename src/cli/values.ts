import { toMs } from '../core/duration.ts';
import { quote } from '../util/text.ts';
import { usage } from './exit.ts';

/** Reads a flag's duration as milliseconds. A bare number is seconds, as in flock(1). */
export function readDuration(text: string | undefined, flag: string): number | undefined {
  if (text === undefined) return undefined;
  try {
    return toMs(text.replace(/^\s*(\d*\.?\d+)\s*$/, '$1s'), flag);
  } catch {
    throw usage(`${flag} takes a duration such as 30 (seconds), 250ms or 1h30m, not ${quote(text)}`);
  }
}

export function readInteger(
  text: string | undefined,
  flag: string,
  least: number,
  most = 2 ** 31 - 1,
): number | undefined {
  if (text === undefined) return undefined;
  const value = /^\s*\d+\s*$/.test(text) ? Number(text) : Number.NaN;
  if (value >= least && value <= most) return value;
  throw usage(`${flag} takes a whole number from ${least} to ${most}, not ${quote(text)}`);
}

/**
 * Refuses a control character or a byte order mark at either end of a name or namespace. A shell that reads a
 * file saved on Windows leaves these in its variables, and the result looks the same but is a different lock.
 */
export function refuseStrayCharacter(text: string, source: string): void {
  const stray = /^[\p{Cc}\ufeff]|[\p{Cc}\ufeff]$/u.exec(text)?.[0];
  if (stray === undefined) return;
  const show = (shown: string): string => quote(shown).replaceAll('\ufeff', '\\ufeff');
  throw usage(
    `${source} is ${show(text)}, and its stray ${show(stray)} would mean a different lock; ` +
      'if it came from a file, save that with Unix line endings and no byte order mark',
  );
}

/** Refuses two flags that contradict each other. */
export function notBoth<F extends object>(flags: F, one: keyof F & string, other: keyof F & string): void {
  if (flags[one] !== undefined && flags[other] !== undefined)
    throw usage(`--${one} and --${other} do not go together; leave one out`);
}
