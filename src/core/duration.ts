import { quote } from '../util/text.ts';
import { invalid } from './errors.ts';

/** Milliseconds, or text with a unit: `'250ms'`, `'1.5s'`, `'15 minutes'`, `'1h30m'`. */
export type Duration = number | string;

const UNITS: readonly (readonly [RegExp, number])[] = [
  [/^(ms|msecs?|millis|milliseconds?)$/i, 1],
  [/^(s|secs?|seconds?)$/i, 1000],
  [/^(m|mins?|minutes?)$/i, 60_000],
  [/^(h|hrs?|hours?)$/i, 3_600_000],
  [/^(d|days?)$/i, 86_400_000],
  [/^(w|weeks?)$/i, 604_800_000],
];
const PART = /(\d+(?:\.\d+)?|\.\d+)\s*([a-z]+)(?:,?\s*(?=[\d.])|$)/giy;
const LONGEST_TEXT = 100;

/** Reads the duration given for `option` as milliseconds. `Infinity` passes. */
export function toMs(value: unknown, option: string): number {
  const ms = typeof value === 'string' ? parse(value.trim()) : value;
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

function parse(text: string): number | undefined {
  if (text.length > LONGEST_TEXT) return undefined;
  let totalMs = 0;
  let read = 0;
  let lastUnitMs = Infinity;
  for (const [part, amount, unit = ''] of text.matchAll(PART)) {
    // A capital M is a month in some tools and a minute in others.
    const unitMs = unit === 'M' ? undefined : UNITS.find(([spelling]) => spelling.test(unit))?.[1];
    if (unitMs === undefined || unitMs >= lastUnitMs) return undefined;
    totalMs += Number(amount) * unitMs;
    lastUnitMs = unitMs;
    read += part.length;
  }
  // Rounding to the microsecond keeps '1.1s' from becoming 1100.0000000000002.
  return read > 0 && read === text.length ? Math.round(totalMs * 1000) / 1000 : undefined;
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
