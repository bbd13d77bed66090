import { CAPABILITIES } from '../../core/capabilities.ts';
import type { Capability, Context, DetachedGrant, Engine } from '../../core/contracts.ts';
import { DEFAULT_LEASE_MS } from '../../core/liveness.ts';
import type { Resource } from '../../core/names.ts';
import { withRetries } from '../../core/retry.ts';
import { AcquireAttempt } from './acquire.ts';
import type { EngineContext } from './context.ts';
import { Dispatcher } from './dispatcher.ts';
import { LeaseGrant } from './grant.ts';
import { type EntryAddress, LeaseHandle } from './handle.ts';
import type { Answer, Request } from './messages.ts';
import { NotificationRouter } from './notifications.ts';
import { type BatchProtocol, type Inbox, type LeaseProtocol, unexpected } from './protocol.ts';
import { RenewalGroups } from './renewal-groups.ts';

/** Keeps one record for each name, in which each holder and waiter is an entry that expires unless it is renewed. */
export function leaseEngine(
  context: Context,
  openProtocol: (inbox: Inbox) => LeaseProtocol<unknown> | BatchProtocol<unknown>,
): Engine {
  const { clock, owner, process } = context;
  const router = new NotificationRouter();
  const protocol = openProtocol(router);
  const dispatcher = new Dispatcher(context, protocol);
  const engine: EngineContext = {
    context,
    leaseContext: { clock, marginFor: (leaseMs) => context.marginFor(leaseMs) },
    protocol,
    dispatcher,
    router,
    renewalGroups: 'applyAll' in protocol ? new RenewalGroups(clock) : undefined,
    label: { owner, process: owner === process ? undefined : process },
  };
  return {
    capabilities:
      protocol.capabilities ?? new Set<Capability>(CAPABILITIES.filter((name) => name !== 'native')),
    store: protocol.store,
    ready: () => protocol.ready(),
    acquire(claim, wait) {
      try {
        context.marginFor(claim.leaseMs ?? DEFAULT_LEASE_MS);
      } catch (error) {
        return Promise.reject(error);
      }
      return new AcquireAttempt(engine, claim, wait).run();
    },
    async extend({ resource, id, state }: EntryAddress, sequence, leaseMs) {
      const handle = new LeaseHandle(engine, resource, leaseMs, id);
      handle.state = protocol.importState?.(resource, state);
      return (await handle.send({ op: 'renew', id, beat: sequence, leaseMs }).answer).is !== 'gone';
    },
    inspect: (resource) => dispatcher.run(() => protocol.inspect(resource)),
    list: (allNamespaces) => protocol.list(allNamespaces),
    async forceRelease(resource) {
      const answer = await new LeaseHandle(engine, resource, DEFAULT_LEASE_MS).send({ op: 'evict' }).answer;
      if (answer.is !== 'evicted') throw unexpected(answer);
      return answer.count;
    },
    detached: (resource, id) => detachedGrant(engine, resource, id),
    close() {
      dispatcher.close();
      return protocol.close();
    },
  };
}

function detachedGrant(engine: EngineContext, resource: Resource, id: string): DetachedGrant {
  const { context, label } = engine;
  const handle = new LeaseHandle(engine, resource, DEFAULT_LEASE_MS, id);
  const send = (request: Request): Promise<Answer> =>
    withRetries(context.clock, () => handle.send(request).answer);
  return {
    renew: async (leaseMs) => (await send({ op: 'renew', id, leaseMs })).is === 'held',
    release: () => handle.release(),
    async resume() {
      await context.renewer?.ready();
      const status = await send({ op: 'check', id });
      // Refuse a lease that is too short for this process's margin now, while the old id still works.
      if (status.is === 'held') context.marginFor(status.leaseMs);
      const resumed = new LeaseHandle(engine, resource, DEFAULT_LEASE_MS);
      try {
        return await withRetries(context.clock, async () => {
          const call = resumed.send({
            op: 'resume',
            from: id,
            id: resumed.id,
            beat: resumed.nextSequence(),
            ...label,
          });
          const answer = await call.answer;
          if (answer.is !== 'held') return null;
          resumed.leaseMs = answer.leaseMs;
          return { grant: new LeaseGrant(resumed, answer.mode, call.sentAt), mode: answer.mode };
        });
      } catch (error) {
        // The id may have changed although the request failed, and then nobody else could release the lock.
        context.background(resumed.close());
        throw error;
      }
    },
  };
}
