import type { NestedWait } from '../history.ts';
import { groupInOrder } from './intervals.ts';
import type { Rule } from './verdict.ts';

/** `reentrant`: sibling calls take turns, and have the token of the hold that they entered. */
export const checkNestedCalls: Rule = ({ nestedCalls }, verdict) => {
  for (const siblings of groupInOrder(nestedCalls, ({ parent }) => parent)) {
    for (const [index, { name, from, token, outerToken }] of siblings.entries()) {
      if (from < siblings[index - 1]?.to)
        verdict.fail('re-entrancy', from, `two sibling calls were inside ${name} at once`, { name });
      if (token !== outerToken)
        verdict.fail('re-entrancy', from, `a call inside ${name} got token ${token}, not ${outerToken}`, {
          name,
        });
    }
  }
};

/**
 * `detectDeadlocks`: only a wait that was in a cycle gets `DEADLOCK`, and only one wait of each cycle does.
 * A cycle that is never broken shows as a caller that is stuck.
 */
export const checkDeadlocks: Rule = ({ nestedWaits, faults }, verdict, leaseMs) => {
  const pairOf = ({ holds, wants }: NestedWait) => [holds, wants].sort().join('\n');
  const kills = faults.filter(({ kind }) => kind === 'killed').sort((a, b) => a.from - b.from);
  /** A wait whose end was never recorded lasted until its worker was killed. */
  const endAtKill = (wait: NestedWait) => {
    if (wait.to !== undefined) return wait;
    const kill = kills.find(({ worker, from }) => worker === wait.worker && from >= wait.from);
    return { ...wait, to: (kill?.from ?? Infinity) + leaseMs };
  };
  for (const waits of groupInOrder([...nestedWaits.values()].map(endAtKill), pairOf)) {
    const opponents = findOpponents(waits);
    for (const wait of waits.filter(({ isVictim }) => isVictim)) {
      const { worker, wants, holds, to } = wait;
      const [first, ...others] = opponents.get(wait);
      if (!first) verdict.fail('deadlock', to, `${worker} got DEADLOCK for ${wants}, but was in no cycle`);
      else if (first.isVictim && others.length === 0 && opponents.get(first).length === 1 && holds < wants)
        verdict.fail('deadlock', to, `both ${worker} and ${first.worker} got DEADLOCK for one cycle`);
    }
  }
};

/** For each wait on one pair of locks, the waits in the opposite order that overlapped it. */
function findOpponents(waits: NestedWait[]): Map<NestedWait, NestedWait[]> {
  const opponents = new Map(waits.map((wait) => [wait, []]));
  let current: NestedWait[] = [];
  for (const wait of waits) {
    current = current.filter(({ to }) => to >= wait.from);
    for (const other of current.filter(({ holds }) => holds === wait.wants)) {
      opponents.get(wait).push(other);
      opponents.get(other).push(wait);
    }
    current.push(wait);
  }
  return opponents;
}
