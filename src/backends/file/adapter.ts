import { randomUUID } from 'node:crypto';
import type { Context } from '../../core/contracts.ts';
import type { Store } from '../../core/store.ts';
import type { ServerLock, SessionAdapter } from '../../engines/session/index.ts';
import { ignore } from '../../util/errors.ts';
import { loadFlock } from './flock.ts';
import { inspector, sweep } from './inspector.ts';
import { readLabel, writeLabel } from './label.ts';
import { pathOf } from './paths.ts';
import { FileSession } from './session.ts';
import { NamedTenure, NativeTenure, type Tenure } from './tenure.ts';

const SWEEP_EVERY_MS = 60_000;

/** `flock(2)` for the session engine. `prepare` makes the folder. */
export function flockAdapter(
  dir: string,
  context: Context,
  store: Store,
  prepare: () => void,
): SessionAdapter {
  let sweptAt = -Infinity;
  let isClosed = false;

  function tenureOf(target: ServerLock, session: string): Tenure {
    const { key, claim } = target;
    const isNative = typeof claim.resource.name !== 'string' && key === pathOf(dir, claim.resource);
    return isNative
      ? new NativeTenure(key)
      : new NamedTenure(key, () => writeLabel(target, context, session));
  }

  return {
    modes: ['shared', 'exclusive'],
    hasLeases: false,
    maxConnections: Infinity,
    timing: { maxWaitMs: Infinity, pingMs: 1000 },
    store,
    inspector: inspector(dir, context.namespace),
    key: (resource, part) => pathOf(dir, resource, part),
    holderOf: (key) => (key.startsWith(dir) && key.endsWith('.lock') ? readLabel(key)?.owner : undefined),
    async connect(terms) {
      await loadFlock();
      if (context.clock.now() - sweptAt > SWEEP_EVERY_MS) {
        prepare();
        sweptAt = context.clock.now();
        sweep(dir, () => isClosed).catch(ignore);
      }
      const id = randomUUID();
      return new FileSession(context, terms, (target) => tenureOf(target, id));
    },
    async close() {
      isClosed = true;
    },
  };
}
