// Judges a history. It imports nothing from the library, so that the two cannot share a mistake.
import type { Belief, Fault, History } from './history.ts';

export interface Violation {
  rule: string;
  message: string;
  at: number;
  /** The holds at fault. */
  beliefs: Belief[];
}

export interface Verdict {
  violations: Violation[];
  /** Overlaps within the stated bound: the server ended a hold outright, and its holder had yet to hear. */
  withinBound: number;
}

const TOGETHER = new Set(['shared shared', 'shared update', 'update shared', 'permit permit']);

export function check(history: History, leaseMs: number): Verdict {
  const verdict: Verdict = { violations: [], withinBound: 0 };
  const byName = new Map<string, Belief[]>();
  for (const belief of history.beliefs.values()) {
    if (!byName.has(belief.name)) byName.set(belief.name, []);
    byName.get(belief.name).push(belief);
  }
  const endings = history.faults.filter((fault) => fault.endsHolds);
  for (const beliefs of byName.values()) {
    beliefs.sort((a, b) => a.from - b.from);
    checkExclusion(beliefs, (belief, by) => wasEnded(belief, by, endings, leaseMs), verdict);
    checkTokens(beliefs, verdict);
  }
  checkWrites(history, verdict);
  for (const { rule, message, at } of history.complaints)
    verdict.violations.push({ rule, message, at, beliefs: [] });
  verdict.violations.sort((a, b) => a.at - b.at);
  return verdict;
}

function checkExclusion(
  beliefs: Belief[],
  isEnded: (belief: Belief, by: number) => boolean,
  verdict: Verdict,
) {
  let inside: Belief[] = [];
  for (const belief of beliefs) {
    inside = [...inside.filter(({ to }) => to > belief.from), belief];
    if (canCoexist(inside)) continue;
    if (canCoexist(inside.filter((other) => !isEnded(other, belief.from)))) verdict.withinBound++;
    else {
      const message = `${inside.map(({ worker, mode }) => `${worker} (${mode})`).join(' and ')} held ${belief.name} at once`;
      verdict.violations.push({ rule: 'exclusion', message, at: belief.from, beliefs: inside });
    }
  }
}

function canCoexist(beliefs: Belief[]): boolean {
  const permits = beliefs.reduce((sum, belief) => sum + (belief.permits ?? 0), 0);
  const agree = (a: Belief, b: Belief) => a === b || TOGETHER.has(`${a.mode} ${b.mode}`);
  return beliefs.every((a) => permits <= (a.limit ?? 0) && beliefs.every((b) => agree(a, b)));
}

/** Whether the server may have ended the hold by this time, and the holder heard within a lease of that. */
function wasEnded({ worker, asked, to }: Belief, by: number, endings: Fault[], leaseMs: number): boolean {
  return endings.some(
    (fault) =>
      (fault.worker ?? worker) === worker &&
      fault.from <= by &&
      fault.to >= asked &&
      to <= fault.to + leaseMs,
  );
}

function checkTokens(beliefs: Belief[], { violations }: Verdict) {
  let last: Belief | undefined;
  for (const belief of beliefs) {
    if (belief.token === undefined) continue;
    if (!Number.isSafeInteger(belief.token) || belief.token <= (last?.token ?? -1)) {
      const message = `${belief.name} gave token ${belief.token} after ${last?.token}`;
      violations.push({ rule: 'fencing', message, at: belief.from, beliefs: [last ?? belief, belief] });
    }
    last = belief;
  }
}

function checkWrites({ writes }: History, { violations }: Verdict) {
  const values = new Map<string, number>();
  for (const { name, value, accepted, at } of writes) {
    if (!accepted) continue;
    const before = values.get(name) ?? 0;
    if (value !== before + 1) {
      violations.push({
        rule: 'lost write',
        message: `the counter under ${name} went from ${before} to ${value}`,
        at,
        beliefs: [],
      });
    }
    values.set(name, value);
  }
}
