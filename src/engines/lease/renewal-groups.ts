import type { Lease } from '../../core/liveness.ts';
import type { Cancel, Clock } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';

interface Group {
  readonly leases: Set<Lease>;
  renewedAt: number;
}

/**
 * Renews this process's leases on one record at the same time, so that they share a write. Otherwise each of many
 * readers would rewrite the whole record at its own time.
 */
export class RenewalGroups {
  readonly #clock: Clock;
  readonly #byKey = new Map<string, Group>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  add(key: string, lease: Lease): Cancel {
    const group = this.#byKey.get(key) ?? { leases: new Set(), renewedAt: -Infinity };
    this.#byKey.set(key, group);
    group.leases.add(lease);
    return () => {
      if (group.leases.delete(lease) && group.leases.size === 0) this.#byKey.delete(key);
    };
  }

  /** Renews the others on the record that `renewing` is about to write, except those that are nearly new. */
  renewOthers(key: string, renewing: Lease): void {
    const group = this.#byKey.get(key);
    if (!group || group.leases.size < 2) return;
    const now = this.#clock.now();
    if (now - group.renewedAt < renewing.lengthMs / 6) return;
    group.renewedAt = now;
    for (const lease of group.leases) {
      // After a failure, the lease's own timer renews it and reports any error.
      if (lease !== renewing && lease.remainingMs < 0.95 * lease.lengthMs) lease.renew().catch(ignore);
    }
  }
}
