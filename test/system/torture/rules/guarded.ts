import type { GuardedState } from '../history.ts';
import { groupInOrder } from './intervals.ts';
import type { Rule, Verdict } from './verdict.ts';

/** Guarded values: no update is lost, repeated or stored after it failed, and no read returns an old value. */
export const checkGuardedValues: Rule = ({ guardedStates, rejectedUpdates }, verdict) => {
  for (const states of groupInOrder(guardedStates, ({ name }) => name)) {
    const fail = ({ name, to }: GuardedState, what: string) =>
      verdict.fail('guarded value', to, `${name} ${what}`, { name });
    for (const [a, b] of disagreements(states, 'count', 'writer'))
      fail(b, `lost an update: both ${a.writer} and ${b.writer} wrote the count ${a.count}`);
    for (const [a, b] of disagreements(states, 'writer', 'count'))
      fail(b, `applied the update ${a.writer} twice: at the counts ${a.count} and ${b.count}`);
    for (const [a, b] of disagreements(states, 'version', 'count'))
      fail(b, `had one version at the counts ${a.count} and ${b.count}`);
    for (const state of states) {
      const { writer, count, expectedCount = count - 1 } = state;
      const rejected = rejectedUpdates.get(writer);
      if (rejected) fail(state, `stored the update ${writer}, which ended as ${rejected.outcome}`);
      if (count !== expectedCount + 1)
        fail(state, `was updated at the count ${count - 1}, despite an ifVersion from ${expectedCount}`);
    }
    checkFreshness(states, verdict);
  }
};

/** Yields the pairs of states that have the same `key` and differ in `field`. */
function* disagreements(states: GuardedState[], key: keyof GuardedState, field: keyof GuardedState) {
  const firsts = new Map<unknown, GuardedState>();
  for (const state of states) {
    if (state[key] === undefined) continue;
    const first = firsts.get(state[key]);
    if (!first) firsts.set(state[key], state);
    else if (first[field] !== state[field]) yield [first, state];
  }
}

/** A call sees at least the count that any call had seen before it started. */
function checkFreshness(states: GuardedState[], verdict: Verdict) {
  const byEnd = states.toSorted((a, b) => a.to - b.to);
  let [ended, highest] = [0, 0];
  for (const { name, from, to, count } of states) {
    while (byEnd[ended].to < from) highest = Math.max(highest, byEnd[ended++].count);
    if (count < highest)
      verdict.fail('guarded value', to, `${name} went back from the count ${highest} to ${count}`, { name });
  }
}
