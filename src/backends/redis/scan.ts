import type { Connection } from '../../kit/lazy-client.ts';
import type { Client } from './driver/client.ts';
import { keyPattern, resourceKeyOf } from './keys.ts';

const PAGE_SIZE = 500;
/**
 * SCAN repeats some recent keys when the server shrinks its table.
 * @see https://redis.io/docs/latest/commands/scan/#scan-guarantees
 */
const REMEMBERED_KEYS = 10_000;

/** Pages through the resources whose keys start with `prefix`, and yields what `read` returns for each key. */
export async function* scan<T>(
  connection: Connection<Client>,
  prefix: string,
  read: (key: string) => Promise<T>,
): AsyncIterable<T & { key: string }> {
  const { pattern, primaries } = await connection.use(async (client) => ({
    pattern: keyPattern(client.prefix, prefix),
    primaries: await client.primaries(),
  }));
  const recent = new Set<string>();

  for (const send of primaries) {
    let cursor = '0';
    do {
      const page = await connection.use(() =>
        send(['scan', cursor, 'match', pattern, 'count', `${PAGE_SIZE}`]),
      );
      const [next, found] = page as [unknown, unknown[]];
      cursor = String(next);
      const keys = found
        .map((key) => resourceKeyOf(String(key)))
        .filter((key) => !recent.has(key) && recent.add(key));
      for (const key of recent) {
        if (recent.size <= REMEMBERED_KEYS) break;
        recent.delete(key);
      }
      yield* await Promise.all(keys.map(async (key) => ({ key, ...(await read(key)) })));
    } while (cursor !== '0');
  }
}
