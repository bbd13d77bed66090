const SECOND_MS = 1000;
const MINUTE_MS = 60_000;
const HOUR_MS = 3_600_000;
const DAY_MS = 86_400_000;
const WEEK_MS = 604_800_000;
const LONGEST_TEXT = 100;

const UNITS: readonly (readonly [RegExp, number])[] = [
  [/^(ms|msecs?|millis|milliseconds?)$/i, 1],
  [/^(s|secs?|seconds?)$/i, SECOND_MS],
  [/^(m|mins?|minutes?)$/i, MINUTE_MS],
  [/^(h|hrs?|hours?)$/i, HOUR_MS],
  [/^(d|days?)$/i, DAY_MS],
  [/^(w|weeks?)$/i, WEEK_MS],
];
const AMOUNT_WITH_UNIT = /(\d+(?:\.\d+)?|\.\d+)\s*([a-z]+)(?:,?\s*(?=[\d.])|$)/giy;

/** ISO 8601, as Java writes it. Years and months are left out, because their lengths vary. */
const ISO = /^P(?!$)(?:(\d+)W)?(?:(\d+)D)?(?:T(?!$)(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?)?$/i;
/** `[d.]hh:mm:ss[.fff]`, as .NET writes it. `05:00` is left out, because it could be hours or minutes. */
const TIME_SPAN = /^(?:(\d+)\.)?(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)$/;

/** Reads `1h30m`, `15 minutes`, `PT30S` or `00:00:30` as milliseconds. Returns `undefined` for anything else. */
export function parseDuration(text: string): number | undefined {
  if (text.length > LONGEST_TEXT) return undefined;
  const ms =
    parseWithUnits(text) ??
    sumFields(ISO.exec(text), [WEEK_MS, DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS]) ??
    sumFields(TIME_SPAN.exec(text), [DAY_MS, HOUR_MS, MINUTE_MS, SECOND_MS]);
  // Rounding to the microsecond keeps '1.1s' from becoming 1100.0000000000002.
  return ms === undefined ? undefined : Math.round(ms * 1000) / 1000;
}

function parseWithUnits(text: string): number | undefined {
  let totalMs = 0;
  let read = 0;
  let lastUnitMs = Infinity;
  for (const [part, amount, unit = ''] of text.matchAll(AMOUNT_WITH_UNIT)) {
    // A capital M is a month in some tools and a minute in others.
    const unitMs = unit === 'M' ? undefined : UNITS.find(([spelling]) => spelling.test(unit))?.[1];
    if (unitMs === undefined || unitMs >= lastUnitMs) return undefined;
    totalMs += Number(amount) * unitMs;
    lastUnitMs = unitMs;
    read += part.length;
  }
  return read > 0 && read === text.length ? totalMs : undefined;
}

function sumFields(match: RegExpExecArray | null, unitsMs: readonly number[]): number | undefined {
  if (!match) return undefined;
  return unitsMs.reduce((totalMs, unitMs, index) => totalMs + Number(match[index + 1] ?? 0) * unitMs, 0);
}
