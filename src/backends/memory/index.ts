import type { Backend } from '../../core/contracts.ts';
import { invalid } from '../../core/errors.ts';
import { checkOptions } from '../../core/options.ts';
import { leaseEngine, StoreProtocol } from '../../engines/lease/index.ts';
import { parseUrl } from '../../kit/url.ts';
import { quote } from '../../util/text.ts';
import { fakeableTime } from '../../util/time.ts';
import { MemoryStore, newTable, type Table } from './store.ts';

/** Where a `memory` back end keeps its locks. With neither option, in a map of its own. */
export interface MemoryOptions {
  /** `memory:` or `memory:NAME`. */
  url?: string;
  /** Back ends of one name share their locks, within one thread. */
  name?: string;
}

/** Locks in this process, for unit tests. Time comes from `Date.now` and the global timers, so fakes work. */
export function memory(options?: MemoryOptions): Backend {
  const { url, name = url === undefined ? '' : nameIn(url) } = checkOptions(options, ['url', 'name']);
  const table = name === '' ? newTable() : sharedTable(name);
  return {
    name: 'memory',
    time: fakeableTime(),
    open: (context) =>
      leaseEngine(context, (inbox) => {
        const ledger = new StoreProtocol(context, new MemoryStore(table), inbox);
        // Listening costs nothing here, and from the start it lets holders hear of a forced release at once.
        ledger.listen();
        return ledger;
      }),
  };
}

function nameIn(url: string): string {
  const { scheme, hosts, path, params } = parseUrl(url);
  if (scheme !== 'memory') throw invalid(`expected a memory: URL, not ${quote(scheme)}`);
  for (const [param, value] of params) {
    if (param !== 'engine' || value !== 'lease')
      throw invalid(`a memory: URL takes no parameter ${quote(param)}`);
  }
  return `${hosts.map(({ host }) => host).join()}${path}`;
}

/** Kept on the global object, so that the ESM and CommonJS builds exclude each other. */
function sharedTable(name: string): Table {
  const key = Symbol.for('holdfast.memory.v1');
  const scope = globalThis as { [key]?: Map<string, Table> };
  scope[key] ??= new Map();
  const table = scope[key].get(name) ?? newTable();
  scope[key].set(name, table);
  return table;
}
