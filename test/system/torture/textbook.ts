// The lock of the textbooks, with a choice of classic mistakes, to show that the checker catches them.
import type { Context, Engine } from '../../../src/core/contracts.ts';
import { Liveness } from '../../../src/core/liveness.ts';
import { withTimeout } from '../../../src/core/retry.ts';
import { type LeaseStore, StoreProtocol } from '../../../src/engines/lease/index.ts';
import { ignore } from '../../../src/util/errors.ts';

export const FLAWS = ['no renewal', 'release ignores the owner', 'deadline from the reply'] as const;
export type Flaw = (typeof FLAWS)[number] | 'none';

let lastId = 0;

export function textbookEngine(context: Context, store: LeaseStore, flaw: Flaw): Engine {
  const { clock, owner } = context;
  const protocol = new StoreProtocol(context, store, { address: '', receive: ignore, nudge: ignore });

  async function acquire({ resource, leaseMs }, wait) {
    const id = `${owner} ${++lastId}`;
    let [beat, deadline] = [0, 0];
    const send = async (request) => {
      const items = [{ request: { id, ...request }, acquisition: { state: undefined } }];
      const batch = { items: () => items, onRoundTrip: ignore, roundTripMs: () => 0 };
      return (await withTimeout(clock, protocol.applyAll(resource, batch), leaseMs * 2))[0];
    };
    const extend = async (request) => {
      const sentAt = clock.now();
      if ((await send({ ...request, leaseMs, beat: ++beat })).is !== 'held') return false;
      deadline = Math.max(
        deadline,
        (flaw === 'deadline from the reply' ? clock.now() : sentAt) + leaseMs * 0.9,
      );
      return true;
    };

    while (
      !(await extend({ op: 'acquire', mode: 'exclusive', permits: 1, owner, wait: false, isTry: true }))
    ) {
      wait.blocked();
      await wait.sleep(leaseMs / 20);
      if (wait.over) return null;
    }

    const liveness = new (class extends Liveness {
      check() {
        if (flaw !== 'no renewal' && clock.now() >= deadline) this.lose('its lease ran out');
        return super.check();
      }
    })();
    let stop = ignore;
    const keepRenewing = () => {
      stop = clock.after(leaseMs / 3, () => {
        if (liveness.check()) return;
        keepRenewing();
        extend({ op: 'renew' }).catch(ignore);
      });
    };
    if (flaw !== 'no renewal') keepRenewing();
    const release = () => {
      stop();
      return send({ op: flaw === 'release ignores the owner' ? 'evict' : 'release' }).then(() => true);
    };
    return { liveness, release };
  }

  return {
    capabilities: new Set(),
    ready: () => store.ready(),
    acquire,
    close: () => store.close(),
  } as Engine;
}
