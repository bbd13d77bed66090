const PAGE_SIZE = 100;

/** ZooKeeper returns all of a node's children at once. This visits them with a bounded number of requests out. */
export async function* inPages<T>(names: string[], visit: (name: string) => Promise<T>): AsyncIterable<T[]> {
  for (let start = 0; start < names.length; start += PAGE_SIZE) {
    yield await Promise.all(names.slice(start, start + PAGE_SIZE).map(visit));
  }
}

/** Starts anywhere, and goes on for as long as `remove` finds a quarter of a page to delete. */
export async function sweep(names: string[], remove: (name: string) => Promise<boolean>): Promise<void> {
  const start = Math.floor(Math.random() * names.length);
  for await (const page of inPages([...names.slice(start), ...names.slice(0, start)], remove)) {
    if (page.filter(Boolean).length < page.length / 4) return;
  }
}
