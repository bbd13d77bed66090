import crypto from 'node:crypto';
import { quote } from '../util/text.ts';
import { invalid } from './errors.ts';

/** The server's own key: a number or a pair on PostgreSQL, a name on MySQL, a path on files. */
export type NativeKey = string | bigint | [number, number];

/** A lock's name: well-formed text of 1 to 1,024 bytes, or a native key to share a lock with another program. */
export type Name = string | { native: NativeKey };

/**
 * One name means unrelated things in each. `once` has the cooldowns, `done` the results of `locks.once`, and `waits`
 * the record for deadlock detection.
 */
export type Space = 'lock' | 'sem' | 'value' | 'rate' | 'once' | 'done' | 'waits';

/** A checked name, with its namespace and its key in the store. */
export interface Resource {
  readonly name: Name;
  readonly namespace: string;
  readonly space: Space;
  /** 128 bits, as 32 hex digits, of the SHA-256 of `space NUL namespace NUL name`. */
  readonly digest: string;
  /** `space.hint.digest`: at most 63 of `a-z0-9_.-`, so that every store keeps it exactly. */
  readonly key: string;
}

const LONGEST_NAME_BYTES = 1024;
const LONGEST_HINT = 24;
const DIGEST_LENGTH = 32;

/** These rules are a stored format: releases exclude each other only while they agree on them. */
export function toResource(given: Name, namespace: string, space: Space): Resource {
  const name = checkName(given, space);
  // A native key belongs to the server, so no namespace applies to it.
  const identity =
    typeof name === 'string'
      ? `${space}\0${namespace}\0${name}`
      : `native\0${typeof name.native}\0${name.native}`;
  const hint = typeof name === 'string' ? name.slice(0, LONGEST_HINT).replace(/[^\w-]/g, '_') : 'native';
  const key = [space, hint.toLowerCase(), sha256(identity).slice(0, DIGEST_LENGTH)].join('.');
  // A slice of the key, so that a held lock keeps one string.
  return { name, namespace, space, digest: key.slice(-DIGEST_LENGTH), key };
}

/** The name as messages show it. */
export function showName(name: Name): string {
  if (typeof name === 'string') return quote(name);
  return typeof name.native === 'string' ? quote(name.native) : `key ${name.native}`;
}

/** Checks text that will be stored: a lone surrogate would be saved as another character. */
export function checkText(text: unknown, what: string, longestBytes: number): string {
  if (typeof text !== 'string') throw invalid(`${what} must be a string, not ${quote(text)}`);
  const bytes = Buffer.byteLength(text);
  if (bytes > longestBytes)
    throw invalid(`${what} is too long: ${bytes} bytes, and the limit is ${longestBytes}`);
  if (!text.isWellFormed())
    throw invalid(`${what} is not well-formed Unicode: ${quote(text)} has a lone surrogate`);
  return text;
}

/** `crypto.hash` is three times as fast, but came only with Node 20.12. */
function sha256(text: string): string {
  return crypto.hash ? crypto.hash('sha256', text) : crypto.createHash('sha256').update(text).digest('hex');
}

function checkName(name: unknown, space: Space): Name {
  if (typeof name !== 'object' || name === null || !('native' in name))
    return checkNameText(name, 'the name');
  if (space !== 'lock') throw invalid('only a lock can have a native key: give a string name');
  const { native } = name;
  if (typeof native === 'string') return { native: checkNameText(native, 'the native key') };
  if (typeof native === 'bigint' && BigInt.asIntN(64, native) === native) return { native };
  if (Array.isArray(native) && native.length === 2 && isInt32(native[0]) && isInt32(native[1])) {
    return { native: [native[0], native[1]] };
  }
  throw invalid(
    `a native key is a string, a signed 64-bit bigint or a pair of signed 32-bit integers, not ${quote(native)}`,
  );
}

function checkNameText(name: unknown, what: string): string {
  if (name === '') throw invalid(`${what} is empty`);
  return checkText(name, what, LONGEST_NAME_BYTES);
}

function isInt32(value: unknown): value is number {
  return typeof value === 'number' && (value | 0) === value;
}
