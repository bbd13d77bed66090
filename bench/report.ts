import type { Backend, PartName } from './settings.ts';

/** Cells by the heading of their column. */
export type Row = Record<string, string>;

export interface Section {
  title: string;
  caption: string;
  rows: Row[];
  /** Set where the page shows fewer rows than the terminal does. */
  pageRows?: Row[];
}

/** One table beyond the comparison. */
export interface Part<B extends Backend = Backend> extends Omit<Section, 'rows'> {
  name: PartName;
  backends: B[];
  /** Whether the back ends run side by side, as they can where nothing is timed. */
  isConcurrent?: boolean;
  measure(backend: B): Promise<Row[]>;
}

/** Markdown that also lines up in a terminal. */
export function renderTable(rows: Row[]): string {
  const headings = [...new Set(rows.flatMap(Object.keys))].filter((key) => rows.some((row) => row[key]));
  const body = rows.map((row) => headings.map((heading) => row[heading] ?? ''));
  const widths = headings.map((heading, at) =>
    Math.max(heading.length, ...body.map((row) => row[at].length)),
  );
  return [headings, widths.map((width) => '-'.repeat(width)), ...body]
    .map((cells) => `| ${cells.map((cell, at) => cell.padEnd(widths[at])).join(' | ')} |`)
    .join('\n');
}

export function renderSection({ title, caption, rows }: Section): string {
  return `### ${title}\n\n${caption}\n\n${renderTable(rows)}\n`;
}

export function progress(...words: string[]): void {
  console.error(`[${process.uptime().toFixed(0).padStart(3)} s] ${words.join(' ')}`);
}
