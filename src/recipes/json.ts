import { invalid, LockError } from '../core/errors.ts';
import { messageOf } from '../util/errors.ts';
import { quote } from '../util/text.ts';

/** As `JSON.stringify`, but what that would quietly turn into `null` or `{}`, or drop, is `INVALID`. */
export function toJson(value: unknown): string {
  if (value === undefined) throw invalid('the value is undefined, which is not JSON: return the new value');
  try {
    return JSON.stringify(value, function (this: unknown, key, part: unknown) {
      // An undefined property reads back as undefined. In an array it would be null.
      const flaw = part === undefined && key !== '' && !Array.isArray(this) ? undefined : flawIn(part);
      if (!flaw) return part;
      throw invalid(`the value is not JSON: found ${flaw}${key && ` at ${quote(key)}`}`);
    });
  } catch (error) {
    throw error instanceof LockError ? error : invalid(`the value is not JSON: ${messageOf(error)}`, error);
  }
}

function flawIn(part: unknown): string | undefined {
  if (typeof part === 'number') return Number.isFinite(part) ? undefined : String(part);
  const kind = Object.prototype.toString.call(part).slice('[object '.length, -1);
  return ['Null', 'Boolean', 'String', 'Array', 'Object'].includes(kind) ? undefined : kind;
}
