import { setImmediate } from 'node:timers/promises';
import { MemoryStore, newTable } from '../../../src/backends/memory/store.ts';
import { type Backend, storeEngine } from '../../../src/testing/index.ts';

/** Mistakes that a store might make, each as a change to one that makes none. */
export const FLAWS = {
  none: () => ({}),
  'blind-write': (store) => ({
    write: async (key, _, change) => store.write(key, (await store.read(key)).stored?.version, change),
  }),
  'read-then-write': (store) => ({
    async write(key, version, change) {
      if ((await store.read(key)).stored?.version !== version) return { applied: false };
      await setImmediate();
      while (!(await store.write(key, (await store.read(key)).stored?.version, change)).applied);
      return { applied: true };
    },
  }),
  'own-counter': () => {
    let token = 0;
    return { nextToken: async () => ++token };
  },
  'short-body': (store) => ({
    write: (key, version, change) =>
      store.write(key, version, { ...change, body: change.body?.slice(0, 65_535) }),
  }),
};

const table = newTable();

/** The URL is `flawed:` and the name of a flaw. */
export function backend(url: string): Backend {
  const flaw = FLAWS[url.slice('flawed:'.length)];
  return {
    name: 'flawed',
    open(context) {
      return storeEngine(context, Object.assign(new MemoryStore(table), flaw(new MemoryStore(table))));
    },
  };
}
