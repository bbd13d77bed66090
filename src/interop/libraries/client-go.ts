import type { KubernetesAccess, Lease } from '../../backends/kubernetes/api.ts';
import type { Context } from '../../core/contracts.ts';
import { transientError } from '../../core/errors.ts';
import { Heartbeats } from '../../engines/lease/heartbeats.ts';
import { LazyClient } from '../../kit/lazy-client.ts';
import { checkPattern } from '../../kit/settings.ts';
import { wallMs } from '../../util/unfaked.ts';
import type { ForeignLease, Library, Records } from '../format.ts';

type Spec = NonNullable<Lease['spec']>;

const POLL_MS = 500;
const LEASE_NAME = /^(?=.{1,253}$)[a-z\d]([a-z\d-]*[a-z\d])?(\.[a-z\d]([a-z\d-]*[a-z\d])?)*$/;

/**
 * The leader election of Go controllers. It never compares a Lease's times with a clock: a holder has lapsed once
 * the record has not changed for its duration.
 * @see https://pkg.go.dev/k8s.io/client-go/tools/leaderelection
 */
export const clientGo: Library = {
  kubernetes: {
    key: checkLeaseName,
    records: electionLeases,
  },
};

function checkLeaseName(name: string): string {
  return checkPattern(name, "a Lease's name", LEASE_NAME, 'up to 253 of a-z 0-9 . -');
}

function electionLeases({ connector }: KubernetesAccess, { clock }: Context): Records {
  const connection = new LazyClient(connector, clock);
  const heartbeats = new Heartbeats(clock);

  function hasLapsed(key: string, { holderIdentity, renewTime, leaseDurationSeconds = 0 }: Spec): boolean {
    const holder = { id: `${holderIdentity} ${renewTime}`, beat: 0, leaseMs: leaseDurationSeconds * 1000 };
    heartbeats.observe(key, { holders: [holder], waiters: [] });
    return heartbeats.remainingMs(key, holder) < 0;
  }

  /** Replaces the Lease's `spec` with the result of `change`. Writes nothing if it returns `false`. */
  function update(
    hold: ForeignLease,
    change: (spec: Spec, isOurs: boolean) => Spec | false,
  ): Promise<boolean> {
    return connection.use(async (api, { signal }) => {
      // A native name, or one from the user's own key function, has not been checked yet.
      const name = checkLeaseName(hold.key);
      const { value: lease } = await api.leases('GET', `/${name}`, signal);
      const before = lease?.spec ?? {};
      const spec = change(before, before.holderIdentity === identityOf(hold));
      if (!spec) return false;
      if ((await api.write({ metadata: { name }, ...lease, spec }, signal)).value) return true;
      if (before.holderIdentity !== identityOf(hold)) return false;
      throw transientError(`the Lease ${name} was changed while it was being written`);
    });
  }

  return {
    pollMs: POLL_MS,
    ready: () => connection.use((api, { signal }) => api.leases('GET', '/holdfast', signal)),
    take: (hold) =>
      update(hold, (spec, isOurs) => {
        if (isOurs) return renewed(spec, hold);
        if (spec.holderIdentity && !hasLapsed(hold.key, spec)) return false;
        const leaseTransitions = spec.acquireTime ? (spec.leaseTransitions ?? 0) + 1 : 0;
        return { ...renewed(spec, hold), acquireTime: toMicroTime(wallMs()), leaseTransitions };
      }),
    renew: (hold) => update(hold, (spec, isOurs) => isOurs && renewed(spec, hold)),
    drop: (hold) =>
      update(hold, (spec, isOurs) => isOurs && { ...spec, holderIdentity: '', leaseDurationSeconds: 1 }),
    close: () => connection.close(),
  };
}

/** client-go sees times only to the second, so a renewal counts only if it moves `renewTime` to another second. */
function renewed(spec: Spec, hold: ForeignLease): Spec {
  const holderIdentity = identityOf(hold);
  const lastMs = spec.holderIdentity === holderIdentity ? Date.parse(spec.renewTime ?? '') || 0 : 0;
  const renewTime = toMicroTime(Math.max(wallMs(), (Math.floor(lastMs / 1000) + 1) * 1000));
  return { ...spec, holderIdentity, renewTime, leaseDurationSeconds: Math.ceil(hold.leaseMs / 1000) };
}

function identityOf({ owner, id }: ForeignLease): string {
  return `${owner}_${id}`;
}

/** The server wants exactly six decimals. */
function toMicroTime(ms: number): string {
  return new Date(ms).toISOString().replace('Z', '000Z');
}
