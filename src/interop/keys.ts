import { createHash } from 'node:crypto';
import { invalid } from '../core/errors.ts';

// Every library hashes the UTF-8 of the name as given, with no trimming and no normal form.

export function digest(algorithm: 'sha1' | 'sha256' | 'sha512', name: string): Buffer {
  return createHash(algorithm).update(name).digest();
}

export function unchanged(name: string): string {
  return name;
}

/** The rule of a library that uses the name as it is, and refuses one of more code points than this. */
export function upTo(longest: number): (name: string) => string {
  return (name) => {
    if ([...name].length <= longest) return name;
    throw invalid(`the other library takes names of up to ${longest} characters`);
  };
}
