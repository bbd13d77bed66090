// Exclusion and fencing. Leaders' terms, transaction locks and the holds behind recipes are judged here too.
import type { Fault, Hold } from '../history.ts';
import { affects, groupInOrder } from './intervals.ts';
import type { Rule, Verdict } from './verdict.ts';

export const checkHolds: Rule = (history, verdict, leaseMs) => {
  const endings = history.faults.filter((fault) => fault.endsHolds);
  for (const holds of groupInOrder(history.holds.values(), ({ name }) => name)) {
    checkExclusion(holds, (hold, by) => mayHaveEnded(hold, by, endings, leaseMs), verdict);
    checkTokens(holds, verdict);
  }
};

/** Every write that the fenced counter accepts builds on the one before. */
export const checkWrites: Rule = ({ writes }, verdict) => {
  const values = new Map<string, number>();
  for (const { name, value, accepted, at } of writes) {
    if (!accepted) continue;
    const before = values.get(name) ?? 0;
    if (value !== before + 1)
      verdict.fail('lost write', at, `the counter under ${name} went from ${before} to ${value}`, { name });
    values.set(name, value);
  }
};

function checkExclusion(holds: Hold[], isExcused: (hold: Hold, at: number) => boolean, verdict: Verdict) {
  let current: Hold[] = [];
  for (const hold of holds) {
    current = current.filter(({ to }) => to > hold.from);
    current.push(hold);
    if (areCompatible(current)) continue;
    if (areCompatible(current.filter((other) => !isExcused(other, hold.from)))) verdict.withinBound++;
    else {
      const holders = current.map(({ worker, mode }) => `${worker} (${mode})`).join(' and ');
      verdict.fail('exclusion', hold.from, `${holders} held ${hold.name} at once`, {
        name: hold.name,
        holds: current,
      });
    }
  }
}

function areCompatible(holds: Hold[]): boolean {
  if (holds.length < 2) return true;
  let [permits, updaters] = [0, 0];
  for (const hold of holds) {
    permits += hold.permits ?? 0;
    if (hold.mode === 'update') updaters++;
    if (hold.mode === 'exclusive' || updaters > 1 || permits > (hold.limit ?? 0)) return false;
  }
  return true;
}

/** Whether the server may have ended the hold by this time, and the holder found out within a lease of that. */
function mayHaveEnded(hold: Hold, by: number, endings: Fault[], leaseMs: number): boolean {
  const sinceGrant = { from: hold.mayBeReused ? -Infinity : hold.requestedAt, to: by };
  return endings.some((fault) => affects(fault, hold.worker, sinceGrant) && hold.to <= fault.to + leaseMs);
}

function checkTokens(holds: Hold[], verdict: Verdict) {
  let last: Hold | undefined;
  for (const hold of holds) {
    if (hold.token === undefined) continue;
    if (!Number.isSafeInteger(hold.token) || hold.token <= (last?.token ?? -1)) {
      const message = `a holder of ${hold.name} got token ${hold.token} after ${last?.token}`;
      verdict.fail('fencing', hold.from, message, { name: hold.name, holds: [last ?? hold, hold] });
    }
    last = hold;
  }
}
