import type { History, Hold } from '../history.ts';

export interface Violation {
  rule: string;
  message: string;
  at: number;
  /** The lock that it concerns, if one. The timeline then leaves out the others. */
  name?: string;
  /** The holds at fault, for the timeline to highlight. */
  holds: Hold[];
}

export class Verdict {
  readonly violations: Violation[] = [];
  /** Overlaps within the documented bound: the server ended a hold itself, and its holder did not know yet. */
  withinBound = 0;

  fail(
    rule: string,
    at: number,
    message: string,
    about: Partial<Pick<Violation, 'name' | 'holds'>> = {},
  ): void {
    this.violations.push({ rule, message, at, holds: [], ...about });
  }
}

/** A rule takes time near linear in the length of the history, which can be millions of entries. */
export type Rule = (history: History, verdict: Verdict, leaseMs: number) => void;
