import { withRetries, withTimeout } from '../../core/retry.ts';
import type { Clock } from '../../util/clock.ts';
import type { Client } from './driver/client.ts';
import type { Connection } from './driver/connection.ts';

export const TOKEN_KEY = 'holdfast:token';
/** Never holds a value. Commands are tried on it. */
export const PROBE_KEY = 'holdfast:probe';
/** Followed by the address of an inbox. */
export const CHANNEL_PREFIX = 'holdfast:';

const PAGE = 500;
/** SCAN repeats some recent keys when the server shrinks its table. */
const REMEMBERED_KEYS = 10_000;

/**
 * Where a resource's key is kept. The tag in braces picks the slot on a Cluster: its 256 values spread locks over
 * the nodes, and still leave enough in each slot for their renewals to share a script call.
 */
export function redisKey(key: string): string {
  return `holdfast:{${key.slice(-2)}}:${key}`;
}

export function resourceKey(redisKey: string): string {
  return redisKey.slice(redisKey.lastIndexOf(':') + 1);
}

/** Splits items into groups whose keys one script call may touch. */
export function bySlot<T>(client: Client, items: readonly T[], keyOf: (item: T) => string): (readonly T[])[] {
  if (!client.isCluster) return [items];
  const groups = new Map<string, T[]>();
  for (const item of items) {
    const tag = keyOf(item).slice(-2);
    groups.set(tag, [...(groups.get(tag) ?? []), item]);
  }
  return [...groups.values()];
}

/** Pages through the keys of resources that start with `prefix`, and gives what `read` makes of them. */
export async function* scan<T>(
  clock: Clock,
  connection: Connection,
  prefix: string,
  read: (client: Client, keys: readonly string[]) => Promise<T[]>,
): AsyncIterable<T> {
  const ask = <R>(work: (client: Client) => Promise<R>): Promise<R> =>
    withRetries(clock, () => withTimeout(clock, connection.use(work)));
  const [start, primaries] = await ask(async (client) => [client.prefix, await client.primaries()] as const);
  const pattern = `${literal(start)}holdfast:{??}:${literal(prefix)}*`;
  const recent = new Set<string>();

  for (const send of primaries) {
    let cursor = '0';
    do {
      const page = await ask(() => send(['scan', cursor, 'match', pattern, 'count', `${PAGE}`]));
      const [next, found] = page as [string, string[]];
      const keys = found
        .map((key) => key.slice(start.length))
        .filter((key) => !recent.has(key) && recent.add(key));
      for (const key of recent) {
        if (recent.size <= REMEMBERED_KEYS) break;
        recent.delete(key);
      }
      cursor = next;
      if (keys.length === 0) continue;
      const groups = await ask((client) =>
        Promise.all(bySlot(client, keys, String).map((some) => read(client, some))),
      );
      yield* groups.flat();
    } while (cursor !== '0');
  }
}

function literal(text: string): string {
  return text.replace(/[\\*?[\]]/g, '\\$&');
}
