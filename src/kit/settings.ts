import { toMsBetween } from '../core/duration.ts';
import { invalid } from '../core/errors.ts';
import { suggest, YEAR_MS } from '../core/options.ts';
import { quote } from '../util/text.ts';

/** One setting of a back end, which may be given as an option or as a parameter of the URL. */
export interface Setting<T> extends SettingTraits {
  /** Checks the value, which is `undefined` if none was given. Throws `INVALID`. */
  read(value: unknown, name: string): T;
}

export interface SettingTraits {
  /** Other spellings in a URL, such as those of other languages' drivers. Case does not matter. */
  readonly aliases?: readonly string[];
  /** Whether it is used to connect. If so, it is refused with a user's own client, which it could not affect. */
  readonly isForConnecting?: boolean;
  /** Where it goes in a URL, if it is not a parameter: `s3://BUCKET`. The parameter is then refused. */
  readonly urlForm?: string;
}

export type SettingsSpec = Readonly<Record<string, Setting<unknown>>>;

/** The checked values of a `SettingsSpec`. */
export type ValuesOf<Spec extends SettingsSpec> = {
  readonly [Name in keyof Spec]: ReturnType<Spec[Name]['read']>;
};

/** Declares an optional setting with your own check, which returns the value or throws. */
export function setting<T>(
  check: (value: unknown, name: string) => T,
  traits?: SettingTraits,
): Setting<T | undefined> {
  return { ...traits, read: (value, name) => (value === undefined ? undefined : check(value, name)) };
}

/** Adds a default value to an optional setting. */
export function withDefault<T>(optional: Setting<T | undefined>, fallback: T): Setting<T> {
  return { ...optional, read: (value, name) => optional.read(value, name) ?? fallback };
}

/** Declares a setting that is any string. Its error does not show the value, which may be a secret. */
export function text(traits?: SettingTraits): Setting<string | undefined> {
  return setting((value, name) => {
    if (typeof value === 'string') return value;
    throw invalid(`${name} must be a string, not ${typeof value}`);
  }, traits);
}

/** Declares a setting that must match `pattern`. `rule` describes the pattern in error messages. */
export function matching(pattern: RegExp, rule: string, traits?: SettingTraits): Setting<string | undefined> {
  return setting((value, name) => checkPattern(value, name, pattern, rule), traits);
}

/** Declares a boolean setting. A URL may write it as `true`, `1`, `yes` or `on`, or their opposites. */
export function flag(traits?: SettingTraits): Setting<boolean | undefined> {
  return setting((value, name) => readFlag(value, name, false), traits);
}

/** Declares a setting that must be one of `choices`. */
export function choice<const T extends string>(
  choices: readonly T[],
  traits?: SettingTraits,
): Setting<T | undefined> {
  return setting((value, name) => readChoice(value, name, choices), traits);
}

/** Declares a setting that is a whole number from `least` to `most`. */
export function integer(least: number, most: number, traits?: SettingTraits): Setting<number | undefined> {
  return setting((value, name) => {
    const number = /^\d{1,15}$/.test(String(value)) ? Number(value) : Number.NaN;
    if (number >= least && number <= most) return number;
    throw invalid(`${name} must be a whole number from ${least} to ${most}, not ${quote(value)}`);
  }, traits);
}

/** Declares a setting that is a duration. Its value is in milliseconds. */
export function duration(traits?: SettingTraits): Setting<number | undefined> {
  return setting((value, name) => toMsBetween(value, name, 0, YEAR_MS), traits);
}

/** Declares a setting that is an HTTP endpoint. Its error does not show the value, which may carry a signature. */
export function httpUrl(traits?: SettingTraits): Setting<string | undefined> {
  const check = (value: unknown, name: string): string => {
    if (typeof value === 'string' && /^https?:\/\/[^?#@]+$/i.test(value) && URL.canParse(value))
      return value.replace(/\/$/, '');
    throw invalid(`${name} must be an http:// or https:// address with no credentials or query`);
  };
  return setting(check, { isForConnecting: true, ...traits });
}

export function checkPattern(value: unknown, what: string, pattern: RegExp, rule: string): string {
  if (typeof value === 'string' && pattern.test(value)) return value;
  throw invalid(`${what} must be ${rule}, not ${quote(value)}`);
}

export function readFlag(value: unknown, name: string, fallback: boolean): boolean {
  if (value === undefined) return fallback;
  if (/^(true|1|yes|on)$/i.test(String(value))) return true;
  if (/^(false|0|no|off)$/i.test(String(value))) return false;
  throw invalid(`${name} must be true or false, not ${quote(value)}`);
}

export function readChoice<const T extends string>(value: unknown, name: string, choices: readonly T[]): T {
  const known = choices.find((each) => each === value);
  if (known) return known;
  throw invalid(`unknown ${name} ${quote(value)}; ${suggest(value, choices)}`);
}
