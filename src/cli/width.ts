const PLAIN = /^[ -~]*$/;
// Functions, since making these two would add a millisecond to every start of the command.
const isInvisible = (grapheme: string): boolean =>
  /^[\p{Mark}\p{Default_Ignorable_Code_Point}]+$/u.test(grapheme);
const isEmoji = (grapheme: string): boolean => /\p{Emoji_Presentation}|\p{Emoji}\ufe0f/u.test(grapheme);
/** The blocks that Unicode's East Asian Width calls wide or full-width. */
const WIDE =
  /^[\u1100-\u115f\u2e80-\u303e\u3041-\ua4cf\ua960-\ua97f\uac00-\ud7a3\uf900-\ufaff\ufe10-\ufe19\ufe30-\ufe6f\uff01-\uff60\uffe0-\uffe6\u{16fe0}-\u{1b2ff}\u{20000}-\u{3fffd}]/u;

let segmenter: Intl.Segmenter | undefined;

/** How many of a terminal's cells printable text takes. */
export function widthOf(text: string): number {
  return PLAIN.test(text) ? text.length : graphemes(text).reduce((sum, each) => sum + cellsOf(each), 0);
}

/** Cuts text down to `width` cells, the last of them an ellipsis. */
export function clip(text: string, width: number): string {
  if (widthOf(text) <= width) return text;
  let kept = '';
  let room = width - 1;
  for (const grapheme of graphemes(text)) {
    room -= cellsOf(grapheme);
    if (room < 0) break;
    kept += grapheme;
  }
  return `${kept}…`;
}

function graphemes(text: string): string[] {
  segmenter ??= new Intl.Segmenter();
  return Array.from(segmenter.segment(text), ({ segment }) => segment);
}

function cellsOf(grapheme: string): number {
  if (isInvisible(grapheme)) return 0;
  return WIDE.test(grapheme) || isEmoji(grapheme) ? 2 : 1;
}
