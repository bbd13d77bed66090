// Judges a history. Neither this nor a rule imports anything from the library, so the two cannot share a mistake.
import type { History } from './history.ts';
import { checkDrains } from './rules/drain.ts';
import { checkGuardedValues } from './rules/guarded.ts';
import { checkHolds, checkWrites } from './rules/holds.ts';
import { checkDeadlocks, checkNestedCalls } from './rules/nesting.ts';
import { checkOnce } from './rules/once.ts';
import { checkRates } from './rules/rates.ts';
import { checkStalls } from './rules/stalls.ts';
import { type Rule, Verdict } from './rules/verdict.ts';

export type { Verdict, Violation } from './rules/verdict.ts';

const RULES: Rule[] = [
  checkHolds,
  checkWrites,
  checkNestedCalls,
  checkDeadlocks,
  checkStalls,
  checkDrains,
  checkOnce,
  checkRates,
  checkGuardedValues,
];

export function check(history: History, leaseMs: number): Verdict {
  const verdict = new Verdict();
  for (const rule of RULES) rule(history, verdict, leaseMs);
  for (const { rule, message, at } of history.problems) verdict.fail(rule, at, message);
  verdict.violations.sort((a, b) => a.at - b.at);
  return verdict;
}
