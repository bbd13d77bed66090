import type { Backend } from '../../core/contracts.ts';
import { checkOptions } from '../../core/options.ts';
import { leaseEngine, StoreProtocol } from '../../engines/lease/index.ts';
import { readConfig } from '../../kit/config.ts';
import type { Address } from '../../kit/url.ts';
import { sharedValue } from '../../util/shared.ts';
import { fakeableTime } from '../../util/time.ts';
import { MemoryStore, newTable, type Table } from './store.ts';

/** Which locks a memory back end shares. With neither option, it shares none. */
export interface MemoryOptions {
  /** `memory:` or `memory:NAME`. */
  url?: string;
  /** Back ends of one name share their locks, within one thread. */
  name?: string;
}

const SPEC = { name: 'memory', schemes: ['memory'], isUrlOptional: true, settings: {} };

/** Returns an in-memory back end for unit tests. It uses `Date.now` and the global timers, so fake timers work. */
export function memory(options?: MemoryOptions): Backend {
  const { url, name: given } = checkOptions(options, ['url', 'name']);
  const { address } = readConfig(SPEC, { url });
  const name = given ?? (address ? nameIn(address) : '');
  const table = name === '' ? newTable() : sharedTable(name);
  return {
    name: 'memory',
    time: fakeableTime(),
    setup: { locate: async () => ({ database: name || undefined, engine: 'lease' }) },
    open: (context) =>
      leaseEngine(context, (inbox) => {
        const protocol = new StoreProtocol(context, new MemoryStore(table), inbox);
        // Listening costs nothing here, and it tells holders of a forced release at once.
        protocol.listen();
        return protocol;
      }),
  };
}

function nameIn({ hosts, path }: Address): string {
  return `${hosts.map(({ host }) => host).join()}${path}`;
}

/** Kept on the global object, so that the ESM and CommonJS builds exclude each other. */
function sharedTable(name: string): Table {
  const tables = sharedValue('memory.v1', () => new Map<string, Table>());
  const table = tables.get(name) ?? newTable();
  tables.set(name, table);
  return table;
}
