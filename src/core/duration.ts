import { parseDuration } from '../util/duration.ts';
import { quote } from '../util/text.ts';
import { invalid } from './errors.ts';

/** Milliseconds, or text such as `'250ms'`, `'1.5s'`, `'15 minutes'`, `'1h30m'`, `'PT30S'` or `'00:00:30'`. */
export type Duration = number | string;

/** Reads the duration given for `option` as milliseconds. `Infinity` passes. */
export function toMs(value: unknown, option: string): number {
  const ms = typeof value === 'string' ? parseDuration(value.trim()) : value;
  if (typeof ms === 'number' && ms >= 0) return ms;
  if (typeof value === 'string' && /^\s*\d{1,15}(\.\d{1,9})?\s*$/.test(value)) {
    const bare = value.trim();
    throw invalid(`${option} ${quote(value)} has no unit: write '${bare}s' or '${bare}ms'`);
  }
  throw invalid(
    `${option} must be a duration of zero or more, such as 250 (milliseconds), '1.5s' or '1h30m', not ${quote(value)}`,
  );
}

/** As `toMs`, for a length of time that has to lie within bounds. Fractions are rounded up. */
export function toMsBetween(value: unknown, option: string, leastMs: number, mostMs: number): number {
  const ms = toMs(value, option);
  if (ms >= leastMs && ms <= mostMs) return Math.ceil(ms);
  const bound = ms < leastMs ? `at least ${formatMs(leastMs)}` : `at most ${formatMs(mostMs)}`;
  throw invalid(`${option} must be ${bound}, not ${quote(value)}`);
}

/** A short form for people, in at most two units: `250ms`, `1.5s`, `2m5s`, `3d`. */
export function formatMs(ms: number): string {
  if (ms < 999.5) return `${Math.round(ms)}ms`;
  if (ms < 59_950) return `${Number((ms / 1000).toFixed(1))}s`;
  const pair = (count: number, per: number, large: string, small: string): string =>
    `${Math.floor(count / per)}${large}${count % per ? `${count % per}${small}` : ''}`;
  const seconds = Math.round(ms / 1000);
  if (seconds < 3600) return pair(seconds, 60, 'm', 's');
  if (seconds < 86_400) return pair(Math.floor(seconds / 60), 60, 'h', 'm');
  return pair(Math.floor(seconds / 3600), 24, 'd', 'h');
}
