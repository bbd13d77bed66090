import { CAPABILITIES } from '../../core/capabilities.ts';
import type { Capability, Context, DetachedGrant, Engine } from '../../core/contracts.ts';
import { DEFAULT_LEASE_MS } from '../../core/liveness.ts';
import type { Resource } from '../../core/names.ts';
import { answered, retrying } from '../../core/retry.ts';
import { Contender } from './contender.ts';
import { LeaseGrant } from './grant.ts';
import { type Inbox, type Ledger, unexpected } from './ledger.ts';
import { Seat, type Venue } from './seat.ts';
import { Switchboard } from './switchboard.ts';

/**
 * Locks that are entries with an expiry in one record for each name.
 * @experimental
 */
export function leaseEngine(context: Context, openLedger: (inbox: Inbox) => Ledger): Engine {
  const { clock, owner, process } = context;
  const switchboard = new Switchboard();
  const ledger = openLedger(switchboard);
  const label = { owner, process: owner === process ? undefined : process };
  const venue: Venue = { context, ledger, switchboard, label, isClosed: false };
  return {
    capabilities:
      ledger.capabilities ?? new Set<Capability>(CAPABILITIES.filter((name) => name !== 'native')),
    store: ledger.store,
    ready: () => ledger.ready(),
    acquire: (claim, wait) => new Contender(venue, claim, wait).contend(),
    inspect: (resource) => answered(clock, ledger.inspect(resource)),
    list: () => ledger.list(),
    async forceRelease(resource) {
      const answer = await answered(clock, ledger.apply(resource, { op: 'evict' }, {}));
      if (answer.is !== 'evicted') throw unexpected(answer);
      return answer.count;
    },
    detached: (resource, id) => detachedGrant(venue, resource, id),
    close() {
      venue.isClosed = true;
      return ledger.close();
    },
  };
}

function detachedGrant(venue: Venue, resource: Resource, id: string): DetachedGrant {
  const { clock } = venue.context;
  const seat = new Seat(venue, resource, DEFAULT_LEASE_MS, id);
  return {
    async renew(leaseMs) {
      return (await retrying(clock, () => seat.send({ op: 'renew', id, leaseMs }))).is === 'held';
    },
    release: () => seat.release(),
    async resume() {
      const standing = await retrying(clock, () => seat.send({ op: 'check', id }));
      // Once the id has changed, a lease that is too short for this process could only be given up.
      if (standing.is === 'held') venue.context.marginFor(standing.leaseMs);
      const heir = new Seat(venue, resource, DEFAULT_LEASE_MS);
      try {
        return await retrying(clock, async () => {
          const sentAt = clock.now();
          const answer = await heir.send({
            op: 'resume',
            from: id,
            id: heir.id,
            beat: heir.nextBeat(),
            ...venue.label,
          });
          if (answer.is !== 'held') return null;
          heir.leaseMs = answer.leaseMs;
          return { grant: new LeaseGrant(heir, answer.mode, sentAt), mode: answer.mode };
        });
      } catch (error) {
        // The id may have changed unseen, and then nobody else could release it.
        venue.context.background(heir.leave());
        throw error;
      }
    },
  };
}
