import type { Capability, Claim, Context, Engine, Grant } from '../../core/contracts.ts';
import { LockError } from '../../core/errors.ts';
import type { Wait } from '../../core/wait.ts';
import { ignore } from '../../util/errors.ts';
import type { Session, SessionAdapter } from './adapter.ts';
import { partsFor, SessionGrant } from './grant.ts';
import { forceRelease, inspect, list } from './inspection.ts';
import { Locker } from './locker.ts';
import { Semaphores } from './semaphores.ts';

export type * from './adapter.ts';
export { borrowedSession } from './borrowed.ts';

export interface SessionEngine extends Engine {
  /** Runs `request` on a connection that holds locks, in turn with their commands. It must not block. */
  runOnSession<T>(request: (session: Session) => Promise<T>): Promise<T>;
  /** Makes waiters give their connections back. Call it when the server refuses a connection for statements. */
  onTooManyConnections(): void;
}

/** The engine for locks that last as long as a connection. */
export function sessionEngine(adapter: SessionAdapter, context: Context): SessionEngine {
  const locker = new Locker(adapter, context);
  const { pool } = locker;
  const semaphores = new Semaphores(locker);

  async function acquire(claim: Claim, wait: Wait): Promise<SessionGrant | null> {
    const { mode } = claim;
    const leaseMs = adapter.hasLeases ? claim.leaseMs : undefined;
    if (leaseMs !== undefined && context.renewer) {
      const reason = 'only its own connection can renew a session lock with a lease';
      throw new LockError(
        'UNSUPPORTED',
        `maxStall cannot help here, because ${reason}: leave out lease, or use engine=lease`,
      );
    }
    if (claim.limit !== undefined) {
      const permits = await semaphores.take({ claim, leaseMs, wait });
      return permits && new SessionGrant(locker, claim, permits.lock, permits.release);
    }
    const isConvertible = mode === 'update' || (adapter.convertsFreely === true && mode !== 'exclusive');
    const lock = await locker.take({ parts: partsFor(locker, claim, mode), leaseMs, wait, isConvertible });
    return lock && new SessionGrant(locker, claim, lock);
  }

  /** Until a hold is in the label, `inspect` shows the connection's owner in place of the hold's own. */
  async function acquireAndLabel(claim: Claim, wait: Wait): Promise<Grant | null> {
    const grant = await acquire(claim, wait);
    await grant?.relabel().catch(ignore);
    return grant;
  }

  return {
    capabilities: capabilitiesOf(adapter),
    needsNoRenewal: true,
    store: adapter.store,
    acquire: (claim, wait) =>
      claim.owner === undefined ? acquire(claim, wait) : acquireAndLabel(claim, wait),
    async ready() {
      const connection = pool.shareAny();
      await connection.pipeline.ping().finally(() => pool.release(connection));
    },
    async runOnSession(request) {
      const connection = pool.shareAny();
      return connection.run(request).finally(() => pool.release(connection));
    },
    onTooManyConnections: () => pool.shrink(),
    inspect: (resource) => inspect(locker, resource),
    list: (allNamespaces) => list(locker, allNamespaces),
    forceRelease: (resource, { killSession }) => forceRelease(locker, resource, killSession),
    async close() {
      await Promise.all([pool.close(), adapter.store.close()]);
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
