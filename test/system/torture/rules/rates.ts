import { groupInOrder } from './intervals.ts';
import type { Rule } from './verdict.ts';

/**
 * Rate limiters and cooldowns: no window of length `per` has more permits than the limit.
 *
 * A grant is certainly in a window that contains its whole interval: one that starts after `to - per`, and no later
 * than `from`. The sweep goes through the starts of windows, and adds up the permits that are certainly inside.
 */
export const checkRates: Rule = ({ grants }, verdict) => {
  for (const group of groupInOrder(grants, ({ by, name }) => `${by} ${name}`)) {
    const [{ by, name, limit, perMs }] = group;
    const changes = group.flatMap(({ from, to, permits, clockErrorMs }) => {
      const entersAt = to - perMs + clockErrorMs;
      if (entersAt >= from) return [];
      return [
        { at: entersAt, permits, grantedBy: to },
        { at: from, permits: -permits, grantedBy: to },
      ];
    });
    let inWindow = 0;
    for (const { permits, grantedBy } of changes.sort((a, b) => a.at - b.at || a.permits - b.permits)) {
      inWindow += permits;
      if (permits < 0 || inWindow <= limit) continue;
      const what =
        by === 'cooldown' ? `started ${inWindow} times` : `granted ${inWindow} permits of ${limit}`;
      verdict.fail(by, grantedBy, `${name} ${what} within ${perMs} ms`, { name });
    }
  }
};
