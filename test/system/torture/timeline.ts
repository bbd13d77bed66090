// Draws the moments around a violation: a row for each worker's holds, and one for each kind of fault.
import type { Violation } from './checker.ts';
import type { History } from './history.ts';

const COLUMNS = 90;
const CHARACTERS = { violation: '█', hold: '░', fault: '~' };
const COLOURS = { violation: '#c0392b', hold: '#9db8d2', fault: '#e0a030' };

interface Bar {
  kind: keyof typeof CHARACTERS;
  /** From 0 to 1 across the picture. */
  from: number;
  to: number;
}

function layOut(history: History, violation: Violation, leaseMs: number) {
  const start = violation.at - 2.5 * leaseMs;
  const spanMs = 4 * leaseMs;
  const rows = new Map<string, Bar[]>();
  const add = (row: string, kind: Bar['kind'], { from, to }) => {
    if (to < start || from > start + spanMs) return;
    const bar = { kind, from: Math.max(0, (from - start) / spanMs), to: Math.min(1, (to - start) / spanMs) };
    rows.set(row, [...(rows.get(row) ?? []), bar]);
  };
  const { name } = violation;
  for (const hold of history.holds.values()) {
    if (hold.name === (name ?? hold.name)) add(`${hold.worker} holds ${hold.name}`, 'hold', hold);
  }
  for (const hold of violation.holds) add(`${hold.worker} holds ${hold.name}`, 'violation', hold);
  for (const fault of history.faults) add(`${fault.worker ?? 'server'} ${fault.kind}`, 'fault', fault);
  return {
    rows: [...rows].sort(([a], [b]) => a.localeCompare(b)),
    mark: (violation.at - start) / spanMs,
    spanMs,
  };
}

export function drawText(history: History, violation: Violation, leaseMs: number): string {
  const { rows, mark, spanMs } = layOut(history, violation, leaseMs);
  const width = Math.max(0, ...rows.map(([label]) => label.length));
  const column = (at: number) => Math.min(Math.floor(at * COLUMNS), COLUMNS - 1);
  const lines = rows.map(([label, bars]) => {
    const cells = Array(COLUMNS).fill(' ');
    for (const { kind, from, to } of bars) cells.fill(CHARACTERS[kind], column(from), column(to) + 1);
    return `${label.padEnd(width)} |${cells.join('')}|`;
  });
  return [...lines, `${' '.repeat(width + 2 + column(mark))}^ ${violation.rule} (${spanMs} ms across)`].join(
    '\n',
  );
}

export function drawSvg(history: History, violation: Violation, leaseMs: number): string {
  const { rows, mark, spanMs } = layOut(history, violation, leaseMs);
  const x = (at: number) => 220 + at * 760;
  const height = 50 + rows.length * 22;
  const shapes = rows.flatMap(([label, bars], row) => [
    `<text x="10" y="${52 + row * 22}">${label}</text>`,
    ...bars.map(
      ({ kind, from, to }) =>
        `<rect x="${x(from)}" y="${40 + row * 22}" width="${Math.max(1, x(to) - x(from))}" height="16" fill="${COLOURS[kind]}"/>`,
    ),
  ]);
  return `<svg xmlns="http://www.w3.org/2000/svg" width="1000" height="${height}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="white"/>
<text x="10" y="22" font-weight="bold">${violation.rule}, at the dashed line; ${spanMs} ms across</text>
${shapes.join('\n')}
<line x1="${x(mark)}" x2="${x(mark)}" y1="32" y2="${height}" stroke="black" stroke-dasharray="3"/>
</svg>
`;
}
