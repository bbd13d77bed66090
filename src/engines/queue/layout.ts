import { invalid } from '../../core/errors.ts';
import { checkText } from '../../core/names.ts';
import { quote } from '../../util/text.ts';

/** Where things are kept in a server's tree. This is a released format. */
export interface Layout {
  readonly root: string;
  /** An entry is at `queues/KEY/ID`. */
  readonly queues: string;
  /** A record of the store is at `records/KEY`. */
  readonly records: string;
}

const LONGEST_PATH_BYTES = 256;

export function layoutUnder(path: unknown): Layout {
  const parts = checkText(path, 'the path', LONGEST_PATH_BYTES).split('/').filter(Boolean);
  const root = ['', ...parts.map((part) => checkWord(part, 'each part of the path')), 'holdfast'].join('/');
  return { root, queues: `${root}/queues`, records: `${root}/records` };
}

/** Admits only what means the same in a path, a shell and an administrator's script. */
export function checkWord(word: string, what: string): string {
  if (/^\w[\w.@-]*$/.test(word)) return word;
  throw invalid(
    `${what} must be letters, digits and _, with . @ - allowed after the first, not ${quote(word)}`,
  );
}
