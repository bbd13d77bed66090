import { invalid, LockError } from '../core/errors.ts';
import { messageOf } from '../util/errors.ts';
import { quote } from '../util/text.ts';

const LARGEST_BYTES = 256 * 1024;

/** As `JSON.stringify`, but `INVALID` for more than 256 KiB, and for what that would drop or turn into `null` or `{}`. */
export function toJson(value: unknown, what = 'the value'): string {
  if (value === undefined) throw invalid('the value is undefined, which is not JSON: return the new value');
  const json = stringify(value, what);
  const bytes = Buffer.byteLength(json);
  if (bytes > LARGEST_BYTES) throw tooLarge(what, `${bytes} bytes`);
  return json;
}

function stringify(value: unknown, what: string): string {
  // A lower bound on the size so far. A small value whose parts are shared can expand without limit.
  let leastBytes = 0;
  try {
    return JSON.stringify(value, function (this: unknown, key, part: unknown) {
      const isInArray = Array.isArray(this);
      // An undefined property reads back as undefined. In an array it would be null.
      if (part === undefined && key !== '' && !isInArray) return part;
      const flaw = flawIn(part);
      if (flaw) throw invalid(`${what} is not JSON: found ${flaw}${key && ` at ${quote(key)}`}`);
      if (leastBytes > LARGEST_BYTES) throw tooLarge(what, `over ${leastBytes} bytes`);
      leastBytes += (typeof part === 'string' ? part.length : 1) + (isInArray ? 1 : key.length);
      return part;
    });
  } catch (error) {
    throw error instanceof LockError ? error : invalid(`${what} is not JSON: ${messageOf(error)}`, error);
  }
}

function tooLarge(what: string, size: string): LockError {
  return invalid(`${what} is too large: ${size} of JSON, and the limit is 256 KiB`);
}

function flawIn(part: unknown): string | undefined {
  if (typeof part === 'number') return Number.isFinite(part) ? undefined : String(part);
  const kind = Object.prototype.toString.call(part).slice('[object '.length, -1);
  return ['Null', 'Boolean', 'String', 'Array', 'Object'].includes(kind) ? undefined : kind;
}
