import type { Claim, Context } from '../../core/contracts.ts';
import { permanentError } from '../../core/errors.ts';
import { FORMAT_VERSION, readRecord } from '../../core/format.ts';
import { isMode, type Mode } from '../../core/modes.ts';
import { wallMs } from '../../util/unfaked.ts';
import type { Node } from './server.ts';

/** What an entry stores. This is a released format: readers ignore fields that they do not know. */
export interface Body {
  readonly v: typeof FORMAT_VERSION;
  readonly namespace: string;
  readonly name: string;
  readonly mode: Mode;
  /** Both set for a semaphore only. */
  readonly limit?: number | undefined;
  readonly permits?: number | undefined;
  /** Its own limit applies, whatever the entries before it say. Release 1 ignores this, and so waits longer. */
  readonly resize?: true | undefined;
  /** The id of the held entry that this one would make exclusive. */
  readonly upgrades?: string | undefined;
  readonly owner: string;
  readonly process: string;
  readonly note?: string | undefined;
  /** When it was requested, by the requester's clock. It is for display only. */
  readonly at: number;
}

export interface Entry extends Body {
  readonly id: string;
  readonly revision: bigint;
}

export function toBody(
  { resource, mode, limit, resize, permits, note, owner }: Claim,
  context: Context,
): Body {
  return {
    v: FORMAT_VERSION,
    namespace: resource.namespace,
    name: String(resource.name),
    mode,
    ...(limit !== undefined && { limit, permits, resize }),
    owner: owner ?? context.owner,
    process: context.process,
    note,
    at: wallMs(),
  };
}

/** Oldest first. An entry that cannot be read might be a hold of any kind, so it is never skipped. */
export function toQueue(nodes: readonly Node[]): Entry[] {
  return nodes.map(toEntry).sort((a, b) => Number(a.revision - b.revision));
}

export function toToken(revision: bigint): number {
  if (revision <= Number.MAX_SAFE_INTEGER) return Number(revision);
  throw permanentError(`the server's revision ${revision} is too great to be a fencing token`);
}

function toEntry({ id, path, revision, body }: Node): Entry {
  return { ...readRecord<Body>(path, body, isBody), id, revision };
}

function isBody(fields: Record<string, unknown>): boolean {
  const { namespace, name, mode, limit, permits, upgrades = '', owner, process, note = '', at } = fields;
  const numbers = limit === undefined && permits === undefined ? [at] : [at, limit, permits];
  return (
    isMode(mode) &&
    [namespace, name, upgrades, owner, process, note].every((text) => typeof text === 'string') &&
    numbers.every((number) => Number.isSafeInteger(number) && Number(number) >= 0)
  );
}
