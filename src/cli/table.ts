import { printable } from '../util/text.ts';
import { paint } from './output.ts';
import { clip, widthOf } from './width.ts';

const GAP = '  ';
const NARROWEST = 4;

export type Row = readonly string[];

/** Aligned columns, sized once from a sample of rows so that any number more can stream through. */
export class Table {
  readonly #titles: Row;
  readonly #widths: number[];
  /** Only a terminal's lines are cut short. A pipe gets every character. */
  readonly #room = process.stdout.isTTY ? process.stdout.columns || Infinity : Infinity;

  constructor(titles: Row, sample: readonly Row[]) {
    this.#titles = titles;
    const widths = titles.map((title, at) =>
      sample.reduce((widest, row) => Math.max(widest, widthOf(shown(row[at]))), title.length),
    );
    const used = (): number => widths.reduce((sum, width) => sum + width + GAP.length, -GAP.length);
    while (used() > this.#room && Math.max(...widths) > NARROWEST) {
      const widest = Math.max(...widths);
      widths[widths.lastIndexOf(widest)] = widest - 1;
    }
    this.#widths = widths;
  }

  get header(): string {
    return paint('bold', this.line(this.#titles));
  }

  line(row: Row): string {
    const cells = this.#widths.map((width, at) => {
      const cell = this.#room === Infinity ? shown(row[at]) : clip(shown(row[at]), width);
      return at === row.length - 1 ? cell : cell + ' '.repeat(Math.max(0, width - widthOf(cell)));
    });
    return this.#room === Infinity ? cells.join(GAP) : clip(cells.join(GAP), this.#room);
  }
}

function shown(cell: string | undefined): string {
  return cell ? printable(cell) : '-';
}
