import { CAPABILITIES } from '../../core/capabilities.ts';
import type { Capability, Context, DetachedGrant, Engine } from '../../core/contracts.ts';
import { DEFAULT_LEASE_MS } from '../../core/liveness.ts';
import type { Resource } from '../../core/names.ts';
import { withRetries, withTimeout } from '../../core/retry.ts';
import { AcquireAttempt } from './acquire.ts';
import { LeaseGrant } from './grant.ts';
import { type EngineContext, LeaseHandle } from './handle.ts';
import { NotificationRouter } from './notifications.ts';
import { type Inbox, type LeaseProtocol, unexpected } from './protocol.ts';

/**
 * Locks that are entries with an expiry in one record for each name.
 * @experimental
 */
export function leaseEngine(
  context: Context,
  openProtocol: (inbox: Inbox) => LeaseProtocol<unknown>,
): Engine {
  const { clock, owner, process } = context;
  const switchboard = new NotificationRouter();
  const ledger = openProtocol(switchboard);
  const label = { owner, process: owner === process ? undefined : process };
  const venue: EngineContext = { context, ledger, switchboard, label, isClosed: false };
  return {
    capabilities:
      ledger.capabilities ?? new Set<Capability>(CAPABILITIES.filter((name) => name !== 'native')),
    store: ledger.store,
    ready: () => ledger.ready(),
    acquire: (claim, wait) => new AcquireAttempt(venue, claim, wait).contend(),
    inspect: (resource) => withTimeout(clock, ledger.inspect(resource)),
    list: () => ledger.list(),
    async forceRelease(resource) {
      const answer = await withTimeout(clock, ledger.apply(resource, { op: 'evict' }, { state: undefined }));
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

function detachedGrant(venue: EngineContext, resource: Resource, id: string): DetachedGrant {
  const { clock } = venue.context;
  const seat = new LeaseHandle(venue, resource, DEFAULT_LEASE_MS, id);
  return {
    async renew(leaseMs) {
      return (await withRetries(clock, () => seat.send({ op: 'renew', id, leaseMs }))).is === 'held';
    },
    release: () => seat.release(),
    async resume() {
      const standing = await withRetries(clock, () => seat.send({ op: 'check', id }));
      // Once the id has changed, a lease that is too short for this process could only be given up.
      if (standing.is === 'held') venue.context.marginFor(standing.leaseMs);
      const heir = new LeaseHandle(venue, resource, DEFAULT_LEASE_MS);
      try {
        return await withRetries(clock, async () => {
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
