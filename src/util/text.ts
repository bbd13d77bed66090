const UNPRINTABLE = /[\p{Cc}\p{Cs}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;
const LONGEST_QUOTE = 100;

/** Escapes whatever could move a terminal's cursor or break a log line. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

/** Shows a value from a user or a store inside a message: short, and safe to print. */
export function quote(value: unknown): string {
  if (typeof value === 'string') return printable(JSON.stringify(shorten(value)));
  if (typeof value === 'function') return 'a function';
  if (Array.isArray(value)) return 'an array';
  return typeof value === 'object' && value !== null ? 'an object' : shorten(String(value));
}

function shorten(text: string): string {
  return text.length > LONGEST_QUOTE ? `${text.slice(0, LONGEST_QUOTE)}…` : text;
}

/** The choice that `word` is most likely a misspelling of. */
export function nearest(word: string, choices: readonly string[], maxEdits = 2): string | undefined {
  const fold = (text: string): string => text.toLowerCase().replace(/[-_]/g, '');
  const typed = fold(word);
  for (let edits = 0; edits <= maxEdits; edits++) {
    const match = choices.find((choice) => isWithin(typed, fold(choice), edits));
    if (match !== undefined) return match;
  }
  return undefined;
}

/** Whether `edits` insertions, deletions, replacements or swaps of neighbours turn `a` into `b`. */
function isWithin(a: string, b: string, edits: number): boolean {
  if (a === b) return true;
  if (edits === 0 || Math.abs(a.length - b.length) > edits) return false;
  let at = 0;
  while (a[at] === b[at]) at++;
  const skip = (inA: number, inB: number): boolean =>
    isWithin(a.slice(at + inA), b.slice(at + inB), edits - 1);
  const swapped = a[at] === b[at + 1] && a[at + 1] === b[at];
  return skip(1, 0) || skip(0, 1) || skip(1, 1) || (swapped && skip(2, 2));
}

/** Splits a list that is written with spaces and line breaks. */
export function words(text: string): string[] {
  return text.trim().split(/\s+/);
}
