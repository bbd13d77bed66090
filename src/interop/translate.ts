import type { Capability, Engine, Grant } from '../core/contracts.ts';
import { formatMs } from '../core/duration.ts';
import { invalid, LockError } from '../core/errors.ts';
import { DEFAULT_LEASE_MS } from '../core/liveness.ts';
import type { Mode } from '../core/modes.ts';
import { type NativeKey, type Resource, showName, toResource } from '../core/names.ts';
import { messageOf } from '../util/errors.ts';
import type { BoundFormat } from './format.ts';
import type { KeyFunction } from './options.ts';

/** These work whatever the other library does. Tokens and stored values do not, since its holders ignore them. */
const UNAFFECTED: readonly Capability[] = ['native', 'inspect', 'force-release'];

/** Wraps an engine so that it locks the other library's keys, in that library's modes. */
export function translate(
  engine: Engine,
  format: BoundFormat,
  keyOf: KeyFunction,
  longestLeaseMs = Infinity,
): Engine {
  const offered = [...UNAFFECTED, ...(format.capabilities ?? [])];
  const toMode = (mode: Mode): Mode => format.modes?.[mode] ?? mode;
  const fromNative = (key: NativeKey): NativeKey =>
    typeof key === 'bigint' ? (format.integerKey?.(key) ?? key) : key;

  async function toForeign({ name }: Resource): Promise<Resource> {
    try {
      const native = typeof name === 'string' ? await keyOf(name) : fromNative(name.native);
      return toResource({ native }, '', 'lock');
    } catch (error) {
      throw invalid(`there is no key for ${showName(name)}: ${messageOf(error)}`, error);
    }
  }

  function checkLease(leaseMs: number): void {
    if (leaseMs <= longestLeaseMs) return;
    const message = `the other library's leases last ${formatMs(longestLeaseMs)} at most, not ${formatMs(leaseMs)}: set a shorter lease`;
    throw new LockError('UNSUPPORTED', message);
  }

  function translateGrant(grant: Grant): Grant {
    return {
      liveness: grant.liveness,
      async renew(leaseMs) {
        if (leaseMs !== undefined) checkLease(leaseMs);
        await grant.renew(leaseMs);
      },
      setNote: grant.setNote?.bind(grant),
      whyWaitersAreHidden: grant.whyWaitersAreHidden,
      fence: () => grant.fence(),
      upgrade: (mode, wait) => grant.upgrade(toMode(mode), wait),
      downgrade: (mode) => grant.downgrade(toMode(mode)),
      release: () => grant.release(),
    };
  }

  return {
    capabilities: new Set(offered.filter((capability) => engine.capabilities.has(capability))),
    transactionLocks: engine.transactionLocks && {
      ...engine.transactionLocks,
      translate: async ({ resource, mode }) => ({ resource: await toForeign(resource), mode: toMode(mode) }),
    },
    ready: () => engine.ready(),
    async acquire(claim, wait) {
      checkLease(claim.leaseMs ?? DEFAULT_LEASE_MS);
      const resource = await toForeign(claim.resource);
      const grant = await engine.acquire({ ...claim, resource, mode: toMode(claim.mode) }, wait);
      return grant && translateGrant(grant);
    },
    inspect: async (resource) => engine.inspect(await toForeign(resource)),
    list: (allNamespaces) => engine.list(allNamespaces),
    forceRelease: async (resource, options) => engine.forceRelease(await toForeign(resource), options),
    close: () => engine.close(),
  };
}
