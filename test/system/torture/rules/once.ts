import type { OnceResult, OnceWork } from '../history.ts';
import { affects, groupInOrder } from './intervals.ts';
import type { Rule } from './verdict.ts';

/** `once`: a name has one result, which every caller gets, and the work does not start again once that is stored. */
export const checkOnce: Rule = ({ onceResults, onceWork, faults }, verdict, leaseMs) => {
  const endings = faults.filter((fault) => fault.endsHolds);
  const mayHaveEnded = (worker: string, from: number, to: number) =>
    endings.some((fault) => affects(fault, worker, { from: from - leaseMs, to }));
  const stored = new Map<string, { seenAt: number; ran: OnceResult | undefined }>();

  for (const results of groupInOrder(onceResults, ({ name }) => name)) {
    const [{ name, result, to }] = results;
    const different = results.find((other) => other.result !== result);
    const [ran, ranAgain] = results.filter(({ workEndedAt }) => workEndedAt !== undefined);
    if (different)
      verdict.fail('once', different.to, `${name} had two results: ${result} and ${different.result}`, {
        name,
      });
    else if (ranAgain)
      verdict.fail('once', ranAgain.to, `two calls of ${name} had the status "ran"`, { name });
    if (onceWork.get(result)?.hasThrown)
      verdict.fail('once', to, `${name} had a result from work that threw`, { name });
    stored.set(name, { seenAt: results.reduce((first, { to }) => Math.min(first, to), Infinity), ran });
  }

  /**
   * The write of a holder that has lost its lock can land after its successor has looked for a result. Otherwise the
   * lock orders the two: the hold is renewed after the work, so it outlasts a call that returns within half a lease.
   */
  const wasOrderedByLock = (ran: OnceResult, work: OnceWork) =>
    work.wasHeld &&
    work.at > ran.workEndedAt &&
    ran.to - ran.workEndedAt < leaseMs / 2 &&
    !mayHaveEnded(ran.worker, ran.from, ran.to) &&
    !mayHaveEnded(work.worker, work.requestedAt, work.at);

  for (const work of onceWork.values()) {
    const { seenAt, ran } = stored.get(work.name) ?? {};
    if (work.requestedAt > seenAt || (ran && wasOrderedByLock(ran, work)))
      verdict.fail(
        'once',
        work.at,
        `${work.worker} started the work of ${work.name} after its result was stored`,
        { name: work.name },
      );
  }
};
