import type { Standing } from './compare.ts';
import { figure } from './figures.ts';

const WIDTH = 760;
const PLOT = { left: 185, right: WIDTH - 40, top: 72 };
const LINE = 20;
const COLOURS = { ahead: '#0969da', behind: '#bc4c00', text: '#1f2328', faint: '#59636e', grid: '#d1d9e0' };

const text = (x: number, y: number, words: string, attributes = '') =>
  `<text x="${x}" y="${y}" ${attributes}>${words}</text>`;

const upright = (x: number, top: number, bottom: number, colour: string) =>
  `<path d="M${x} ${top}V${bottom}" stroke="${colour}"/>`;

/** Bars that grow either way from 1 on a logarithmic scale. Its own background suits light and dark pages. */
export function drawChart(standings: Standing[]): string {
  const values = standings.flatMap(({ cells }) => cells.map(({ ratio }) => ratio));
  const least = Math.floor(Math.log10(Math.min(...values, 1)));
  const most = Math.ceil(Math.log10(Math.max(...values, 10)));
  const xOf = (ratio: number) =>
    Math.round(PLOT.left + ((Math.log10(ratio) - least) / (most - least)) * (PLOT.right - PLOT.left));
  const decades = Array.from({ length: most - least + 1 }, (_, index) => 10 ** (least + index));

  const shapes = [];
  let y = PLOT.top;
  for (const { title, cells } of standings) {
    shapes.push(text(20, y + 14, title, 'font-weight="600"'));
    y += LINE;
    for (const decade of decades) {
      shapes.push(
        upright(xOf(decade), y, y + cells.length * LINE, decade === 1 ? COLOURS.faint : COLOURS.grid),
      );
    }
    for (const { metric, ratio } of cells) {
      const [from, to] = [xOf(Math.min(ratio, 1)), xOf(Math.max(ratio, 1))];
      const colour = ratio >= 1 ? COLOURS.ahead : COLOURS.behind;
      shapes.push(
        text(32, y + 14, metric, `fill="${COLOURS.faint}"`),
        `<rect x="${from}" y="${y + 4}" width="${to - from}" height="12" fill="${colour}"/>`,
        text(PLOT.left - 12, y + 14, `${figure(ratio)}×`, 'text-anchor="end"'),
      );
      y += LINE;
    }
    y += LINE / 2;
  }
  const axis = decades.map((decade) =>
    text(xOf(decade), y + 6, `${figure(decade)}×`, `text-anchor="middle" fill="${COLOURS.faint}"`),
  );
  const height = y + 24;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" width="${WIDTH}" role="img" font-family="system-ui, sans-serif" font-size="13" fill="${COLOURS.text}">`,
    '<title>How many times better holdfast does than its peers</title>',
    `<rect x=".5" y=".5" width="${WIDTH - 1}" height="${height - 1}" rx="8" fill="#fff" stroke="${COLOURS.grid}"/>`,
    text(20, 32, 'How many times better holdfast does', 'font-size="17" font-weight="600"'),
    text(20, 54, 'Right of 1× it is ahead. The scale is logarithmic.', `fill="${COLOURS.faint}"`),
    ...shapes,
    ...axis,
    '</svg>\n',
  ].join('\n');
}
