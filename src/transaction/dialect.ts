import type { Resource } from '../core/names.ts';
import type { TableName } from '../kit/sql/options.ts';
import type { Isolation } from './client.ts';
import type { Database } from './database.ts';

export type Outcome = 'granted' | 'busy' | 'deadlock';

/** Where holdfast's own rows are kept. */
export interface Storage {
  readonly table: TableName;
  readonly createSchema: boolean;
  readonly url: string | undefined;
}

export interface Request {
  /** Distinct, and in the order in which to take them. */
  readonly resources: readonly Resource[];
  readonly mode: 'shared' | 'exclusive';
  /** Whole milliseconds for all of them together. Zero is a try. */
  readonly waitMs: number;
  readonly storage: Storage;
}

/** One server's statements. `lock` and `raiseFence` throw `notATransaction()` outside a transaction. */
export interface Dialect {
  readonly isolations: readonly Isolation[];
  /** Turns a transaction that has just begun into a read-only one. Absent where there is no such thing. */
  readOnly?(isolation: Isolation | undefined): string[];
  /** Takes locks that end with `tx`. It may say busy early, and then leaves `tx` usable and its settings alone. */
  lock(tx: Database, request: Request): Promise<Outcome>;
  /** Raises the row `id` to at least `token`, keeps it locked until `tx` ends, and gives what it then holds. */
  raiseFence(tx: Database, id: string, token: number, storage: Storage): Promise<unknown>;
}

/** Takes each lock in what is left of the wait, and stops at the first that is not granted. */
export async function oneByOne(
  { resources, waitMs }: Request,
  take: (resource: Resource, waitMs: number) => Promise<Outcome>,
): Promise<Outcome> {
  const deadlineMs = performance.now() + waitMs;
  for (const resource of resources) {
    const outcome = await take(resource, Math.max(0, Math.ceil(deadlineMs - performance.now())));
    if (outcome !== 'granted') return outcome;
  }
  return 'granted';
}
