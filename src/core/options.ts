import { hostname } from 'node:os';
import { type BackOff, DEFAULT_BACK_OFF } from '../util/clock.ts';
import { nearest, quote } from '../util/text.ts';
import { formatMs, toMs, toMsBetween } from './duration.ts';
import { invalid } from './errors.ts';
import { DEFAULT_LEASE_MS } from './liveness.ts';
import { isMode, MODES, type Mode } from './modes.ts';
import { checkText } from './names.ts';
import type { AnyHold } from './nested-hold.ts';
import type { AcquireOptions, LockOptions, Options, WaitOptions } from './types.ts';

const SHORTEST_LEASE_MS = 10;
export const YEAR_MS = 365 * 86_400_000;
const GREATEST_COUNT = 2 ** 31 - 1;

const HOLD_OPTIONS = ['lease', 'maxHold', 'note', 'owner', 'renewEvery'];
export const LOCK_OPTIONS: readonly string[] = ['timeout', ...HOLD_OPTIONS, 'reentrant', 'linger'];
export const WAIT_OPTIONS: readonly string[] = ['timeout', 'signal'];
export const ACQUIRE_OPTIONS: readonly string[] = [...WAIT_OPTIONS, 'permits', ...HOLD_OPTIONS];

/** `LockOptions`, checked and with defaults. */
export interface LockSettings {
  readonly timeoutMs: number;
  readonly leaseMs: number | undefined;
  readonly maxHoldMs: number;
  readonly note: string | undefined;
  readonly owner: string | undefined;
  readonly renewEveryMs: number | undefined;
  /** `true` lets calls inside this lock's callback enter its hold. `false` also keeps this lock from entering one. */
  readonly reentrant: boolean | undefined;
  readonly isStandalone: boolean;
  readonly lingerMs: number;
  /** For a semaphore. */
  readonly resize?: true | undefined;
}

const IS_STANDALONE = Symbol.for('holdfast.standalone');

/**
 * The options of a lock whose callback may start unrelated work, as a leader's does. Re-entrancy and deadlock
 * detection do not take such work for the holder's.
 */
export const STANDALONE = { reentrant: false, [IS_STANDALONE]: true } as LockOptions;

const DEFAULTS: LockSettings = {
  timeoutMs: Infinity,
  leaseMs: undefined,
  maxHoldMs: Infinity,
  note: undefined,
  owner: undefined,
  renewEveryMs: undefined,
  reentrant: undefined,
  isStandalone: false,
  lingerMs: 0,
};

/** `Options`, checked and with defaults. */
export interface Settings extends LockSettings {
  readonly namespace: string;
  readonly owner: string;
  readonly process: string;
  readonly pollMs: number | undefined;
  readonly backOff: BackOff;
  readonly detectDeadlocks: boolean;
  readonly maxStallMs: number | undefined;
  readonly onEvent: Options['onEvent'];
  marginFor(leaseMs: number): number;
}

/** `WaitOptions`, checked and with defaults. */
export interface WaitSettings {
  readonly timeoutMs: number;
  readonly signal: AbortSignal | undefined;
  /** Set if the caller is known to be a holder, whose waits go on while the `Locks` drains. */
  readonly isHolder?: boolean;
}

/** `AcquireOptions`, checked. Where one is `undefined`, the lock's own setting applies. */
export interface AcquireSettings extends WaitSettings {
  readonly permits: number | undefined;
  readonly leaseMs: number | undefined;
  readonly maxHoldMs: number | undefined;
  readonly note: string | undefined;
  readonly owner: string | undefined;
  readonly renewEveryMs: number | undefined;
  /** Makes one attempt and does not wait. `timeoutMs` then only limits the server's silence. */
  readonly isProbe: boolean;
  /** The members that the caller's group has taken so far. */
  readonly earlier?: readonly AnyHold[];
}

/** A misspelt option would otherwise be ignored, and `timout` would wait for ever. */
export function checkOptions<T extends object>(options: T | undefined, known: readonly string[]): Partial<T> {
  if (options === undefined) return {};
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw invalid(`options must be an object, not ${quote(options)}`);
  }
  for (const option of Object.keys(options)) {
    if (!known.includes(option)) throw invalid(`unknown option ${quote(option)}; ${suggest(option, known)}`);
  }
  return options;
}

/** Ends a message about a word that is not among the choices. */
export function suggest(word: unknown, choices: readonly string[]): string {
  const guess = typeof word === 'string' ? nearest(word, choices) : undefined;
  return guess === undefined ? `the choices are ${choices.join(', ')}` : `did you mean "${guess}"?`;
}

export function readSettings(options: Options | undefined): Settings {
  const known = [
    'namespace',
    'margin',
    'poll',
    'retry',
    'detectDeadlocks',
    'maxStall',
    'onEvent',
    ...LOCK_OPTIONS,
  ];
  const { namespace, margin, poll, retry, detectDeadlocks, maxStall, onEvent, ...lockOptions } = checkOptions(
    options,
    known,
  );
  if (onEvent !== undefined) checkFunction(onEvent, 'onEvent');
  const marginMs = margin === undefined ? undefined : toMsBetween(margin, 'margin', 0, YEAR_MS);
  const self = `${hostname()}:${process.pid}`;
  const defaults = readLockOptions(lockOptions, DEFAULTS);
  const settings: Settings = {
    ...defaults,
    namespace: readNamespace(namespace),
    owner: defaults.owner ?? self,
    process: self,
    pollMs: poll === undefined ? undefined : toMsBetween(poll, 'poll', 1, YEAR_MS),
    backOff: readRetry(retry),
    detectDeadlocks: checkFlag(detectDeadlocks, 'detectDeadlocks') ?? false,
    maxStallMs: maxStall === undefined ? undefined : toMsBetween(maxStall, 'maxStall', 1, YEAR_MS),
    onEvent,
    marginFor(leaseMs) {
      if (marginMs === undefined || marginMs <= leaseMs / 2) return marginMs ?? leaseMs / 10;
      throw invalid(
        `margin (${formatMs(marginMs)}) must be at most half of the lease (${formatMs(leaseMs)})`,
      );
    },
  };
  if (settings.leaseMs !== undefined) settings.marginFor(settings.leaseMs);
  return settings;
}

/** Anything but an object counts as no options, so that `names.map(locks.mutex, locks)` works despite the index. */
export function readLockOptions(options: LockOptions | undefined, defaults: LockSettings): LockSettings {
  if (typeof options !== 'object' || options === null) return defaults;
  const given = readAcquireOptions(checkOptions(options, LOCK_OPTIONS), defaults.timeoutMs);
  const {
    timeoutMs,
    leaseMs = defaults.leaseMs,
    maxHoldMs = defaults.maxHoldMs,
    note = defaults.note,
    owner = defaults.owner,
    renewEveryMs = defaults.renewEveryMs,
  } = given;
  if (leaseMs !== undefined) checkRenewEvery(renewEveryMs, leaseMs);
  const reentrant = checkFlag(options.reentrant, 'reentrant') ?? defaults.reentrant;
  return {
    timeoutMs,
    leaseMs,
    maxHoldMs,
    note,
    owner,
    renewEveryMs,
    reentrant,
    isStandalone: IS_STANDALONE in options,
    lingerMs:
      options.linger === undefined ? defaults.lingerMs : toMsBetween(options.linger, 'linger', 0, YEAR_MS),
  };
}

/** A limit that is not given yields to the one that is. */
function readRetry(retry: Options['retry']): BackOff {
  const { minDelay, maxDelay } = checkOptions(retry, ['minDelay', 'maxDelay']);
  const givenMaxMs = maxDelay === undefined ? undefined : toMsBetween(maxDelay, 'retry.maxDelay', 1, YEAR_MS);
  const minMs =
    minDelay === undefined
      ? Math.min(DEFAULT_BACK_OFF.minMs, givenMaxMs ?? Infinity)
      : toMsBetween(minDelay, 'retry.minDelay', 1, YEAR_MS);
  const maxMs = givenMaxMs ?? Math.max(DEFAULT_BACK_OFF.maxMs, minMs);
  if (minMs <= maxMs) return { minMs, maxMs };
  throw invalid(`retry.minDelay (${formatMs(minMs)}) must be at most retry.maxDelay (${formatMs(maxMs)})`);
}

export function checkRenewEvery(renewEveryMs: number | undefined, leaseMs = DEFAULT_LEASE_MS): void {
  if (renewEveryMs === undefined || renewEveryMs <= leaseMs / 2) return;
  throw invalid(
    `renewEvery (${formatMs(renewEveryMs)}) must be at most half of the lease (${formatMs(leaseMs)})`,
  );
}

export function readNamespace(namespace: unknown = ''): string {
  const text = checkText(namespace, 'namespace', 256);
  // NUL is what separates the namespace from the name when they are hashed.
  if (text.includes('\0')) throw invalid('namespace must not contain a NUL character');
  return text;
}

export function readWaitOptions({ timeout, signal }: WaitOptions, defaultTimeoutMs: number): WaitSettings {
  if (signal !== undefined && typeof signal?.addEventListener !== 'function') {
    throw invalid(`signal must be an AbortSignal, not ${quote(signal)}`);
  }
  return { timeoutMs: timeout === undefined ? defaultTimeoutMs : toMs(timeout, 'timeout'), signal };
}

export function readAcquireOptions(options: AcquireOptions, defaultTimeoutMs: number): AcquireSettings {
  const { permits, lease, maxHold, note, owner, renewEvery } = options;
  const { timeoutMs, signal } = readWaitOptions(options, defaultTimeoutMs);
  return {
    timeoutMs,
    signal,
    permits: permits === undefined ? undefined : checkCount(permits, 'permits'),
    leaseMs: readLease(lease),
    maxHoldMs: maxHold === undefined ? undefined : toMsBetween(maxHold, 'maxHold', 1, Infinity),
    note: note === undefined ? undefined : checkText(note, 'note', 1024),
    owner: owner === undefined ? undefined : checkText(owner, 'owner', 256),
    renewEveryMs: renewEvery === undefined ? undefined : toMsBetween(renewEvery, 'renewEvery', 1, YEAR_MS),
    isProbe: false,
  };
}

export function readLease(lease: unknown): number | undefined {
  return lease === undefined ? undefined : toMsBetween(lease, 'lease', SHORTEST_LEASE_MS, YEAR_MS);
}

export function checkCount(value: unknown, what: string): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= 1 && value <= GREATEST_COUNT)
    return value;
  throw invalid(`${what} must be a whole number from 1 to ${GREATEST_COUNT}, not ${quote(value)}`);
}

export function checkFlag(value: unknown, what: string): boolean | undefined {
  if (value === undefined || typeof value === 'boolean') return value;
  throw invalid(`${what} must be true or false, not ${quote(value)}`);
}

export function checkMode(mode: unknown): Mode {
  if (isMode(mode)) return mode;
  throw invalid(`unknown mode ${quote(mode)}; ${suggest(mode, MODES)}`);
}

export function checkFunction(value: unknown, what: string): void {
  if (typeof value !== 'function') throw invalid(`${what} must be a function, not ${quote(value)}`);
}
