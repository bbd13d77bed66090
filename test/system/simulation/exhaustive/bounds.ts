import { type Role, SHORT_LEASE_MS } from './client.ts';
import type { Bounds } from './model.ts';
import type { SERVERS } from './servers.ts';

/** Ends the short lease. */
export const EXPIRY = [SHORT_LEASE_MS + 10];
/** Makes the short lease due for renewal, and then ends it unless the renewal has arrived. */
const RENEWAL_AND_EXPIRY = [SHORT_LEASE_MS / 2, ...EXPIRY];

type Search = Bounds & { server: keyof typeof SERVERS };

const on =
  (server: Search['server']) =>
  (clients: Role[], { lost = 0, repeated = 0, jumps = [] }: Partial<Bounds>): Search => ({
    server,
    clients,
    lost,
    repeated,
    jumps,
  });
const [rules, writes] = [on('server-side rules'), on('conditional writes')];
const BOTH = { lost: 1, repeated: 1 };

/** Conditional writes take more round trips, so three clients with all three faults are out of reach there. */
export const SEARCHES: Record<string, Search[]> = {
  small: [
    rules(['plain', 'plain', 'plain'], BOTH),
    rules(['short lease', 'plain'], { ...BOTH, jumps: EXPIRY }),
    writes(['plain', 'plain', 'plain'], {}),
    writes(['plain', 'plain'], BOTH),
    writes(['short lease', 'plain'], { jumps: EXPIRY }),
  ],
  full: [
    rules(['short lease', 'plain', 'plain'], { ...BOTH, jumps: EXPIRY }),
    writes(['plain', 'plain', 'plain'], BOTH),
    writes(['short lease', 'plain', 'plain'], { jumps: EXPIRY }),
    writes(['short lease', 'plain'], { ...BOTH, jumps: EXPIRY }),
    rules(['short lease', 'plain'], { ...BOTH, jumps: RENEWAL_AND_EXPIRY }),
    rules(['may abort', 'plain', 'plain'], BOTH),
    rules(['plain', 'reads', 'reads'], BOTH),
    writes(['short lease', 'plain'], { jumps: RENEWAL_AND_EXPIRY }),
    writes(['may abort', 'plain'], BOTH),
    writes(['plain', 'reads'], BOTH),
    writes(['plain', 'tries'], BOTH),
  ],
};

export function describeBounds({ clients, lost, repeated, jumps }: Bounds): string {
  const time = jumps.length > 0 ? `clocks jump to ${jumps.join(' and ')} ms` : 'no expiry';
  return `clients: ${clients.join(', ')}; ${lost} lost, ${repeated} repeated; ${time}`;
}
