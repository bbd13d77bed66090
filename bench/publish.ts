import { readFileSync, writeFileSync } from 'node:fs';
import { drawChart } from './chart.ts';
import type { Standing } from './compare.ts';
import { renderSection, type Section } from './report.ts';

const PAGE = new URL('../docs/performance.md', import.meta.url);
const CHART = new URL('../docs/performance.svg', import.meta.url);
const FIGURES = /(?<=<!-- figures:start -->\n).*(?=<!-- figures:end -->)/s;

/** Draws the chart, and replaces all between the page's markers. */
export function publish(run: { machine: string; standings: Standing[]; sections: Section[] }): void {
  const page = readFileSync(PAGE, 'utf8');
  if (!FIGURES.test(page))
    throw new Error('docs/performance.md has lost its figures:start or figures:end marker');
  const chart = '![The table "Against the peers" as a bar chart](performance.svg)';
  const sections = run.sections.map((section) => ({ ...section, rows: section.pageRows ?? section.rows }));
  const figures = ['', `${run.machine}\n`, `${chart}\n`, ...sections.map(renderSection), ''].join('\n');
  writeFileSync(CHART, drawChart(run.standings));
  writeFileSync(
    PAGE,
    page.replace(FIGURES, () => figures),
  );
}
