import type { Rule } from './verdict.ts';

/** Node's timers can fire this much early. */
const TIMER_ERROR_MS = 2;

/** `drain`: a holder is left alone for that long and then waited for, while every other caller gets `CLOSED`. */
export const checkDrains: Rule = ({ drains }, verdict) => {
  for (const { worker, from, to, drainMs, graceMs, abortedAt, workEndedAt, outcomes } of drains) {
    const fail = (what: string) =>
      verdict.fail('drain', from, `in ${worker}'s drain of ${drainMs} ms, ${what}`);
    if (abortedAt < from + drainMs - TIMER_ERROR_MS)
      fail(`the holder's signal aborted after ${Math.round(abortedAt - from)} ms`);
    if (workEndedAt === undefined && to < from + drainMs + graceMs - TIMER_ERROR_MS)
      fail('close() returned before the holder had finished');
    if (outcomes.waiter !== 'CLOSED') fail(`a waiter ended as ${outcomes.waiter}`);
    if (outcomes.newcomer !== 'CLOSED') fail(`a new caller ended as ${outcomes.newcomer}`);
    if (outcomes.nested === 'CLOSED' && abortedAt === undefined) fail("the holder's own call got CLOSED");
  }
};
