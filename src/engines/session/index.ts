import type { Capability, Claim, Context, Engine, Grant } from '../../core/contracts.ts';
import type { Wait } from '../../core/wait.ts';
import type { Session, SessionAdapter } from './adapter.ts';
import { SessionGrant, targetsFor } from './grant.ts';
import { forceRelease, inspect, list } from './inspection.ts';
import { Locker } from './locker.ts';
import { Semaphores } from './semaphores.ts';

export type * from './adapter.ts';
export { borrowedSession } from './borrowed.ts';

export interface SessionEngine extends Engine {
  /** Runs `request` on a connection that holds locks, in turn with their commands. It must not block. */
  runOnSession<T>(request: (session: Session) => Promise<T>): Promise<T>;
}

/** The engine for locks that live on a connection. */
export function sessionEngine(adapter: SessionAdapter, context: Context): SessionEngine {
  const locker = new Locker(adapter, context);
  const semaphores = new Semaphores(locker);

  async function acquire(claim: Claim, wait: Wait): Promise<Grant | null> {
    const { mode } = claim;
    const leaseMs = adapter.hasLeases ? claim.leaseMs : undefined;
    if (claim.limit !== undefined) {
      const permits = await semaphores.take(claim, leaseMs, wait);
      return permits && new SessionGrant(locker, claim, permits.holding, permits.release);
    }
    const wantsPrivacy = mode === 'update' || (adapter.convertsFreely === true && mode !== 'exclusive');
    const holding = await locker.take(
      { targets: targetsFor(adapter, claim, mode), leaseMs, wantsPrivacy },
      wait,
    );
    return holding && new SessionGrant(locker, claim, holding);
  }

  return {
    capabilities: capabilitiesOf(adapter),
    store: adapter.store,
    acquire,
    async runOnSession(request) {
      const connection = locker.pool.shareAny();
      return connection.pipeline.call(request).finally(() => locker.pool.giveBack(connection));
    },
    async ready() {
      const connection = locker.pool.share(undefined);
      await connection?.ping().finally(() => locker.pool.giveBack(connection));
    },
    inspect: (resource) => inspect(locker, resource),
    list: () => list(locker),
    forceRelease: (resource, { killSession }) => forceRelease(locker, resource, killSession),
    async close() {
      await Promise.all([locker.pool.close(), adapter.store.close(), adapter.close?.()]);
    },
  };
}

function capabilitiesOf({ modes, convertsFreely }: SessionAdapter): Set<Capability> {
  const all = new Set<Capability>(['semaphore', 'fence', 'native', 'inspect', 'force-release', 'store']);
  if (modes.includes('shared')) all.add('shared').add('update');
  if (modes.includes('intent-shared')) all.add('intent');
  if (convertsFreely) all.add('convert');
  return all;
}
