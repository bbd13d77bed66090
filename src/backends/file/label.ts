import { readFileSync } from 'node:fs';
import type { Context } from '../../core/contracts.ts';
import { FORMAT_VERSION, readRecord } from '../../core/format.ts';
import type { Space } from '../../core/names.ts';
import type { ServerLock } from '../../engines/session/index.ts';
import { quietly } from './faults.ts';

/** What a lock file or a card says of its holder. It is for `inspect` and `list`: no grant depends on it. */
interface Label {
  readonly name: string;
  readonly namespace: string;
  readonly space: Space;
  readonly limit?: number | undefined;
  readonly owner: string;
  readonly process: string;
  /** The same on all the files of one hold. */
  readonly session: string;
  readonly since: number;
  readonly note?: string | undefined;
}

export function writeLabel({ claim }: ServerLock, { owner, process }: Context, session: string): string {
  const { resource, limit, note } = claim;
  const { name, namespace, space } = resource;
  const since = Date.now();
  return `${JSON.stringify({ v: FORMAT_VERSION, name, namespace, space, limit, owner, process, session, since, note })}\n`;
}

export function readLabel(path: string): Label | undefined {
  return quietly(() => readRecord<Label>(path, readFileSync(path, 'utf8'), isLabel));
}

function isLabel({
  name,
  namespace,
  space,
  owner,
  process,
  session,
  since,
}: Record<string, unknown>): boolean {
  return [name, namespace, space, owner, process, session].every(isString) && Number.isSafeInteger(since);
}

function isString(value: unknown): boolean {
  return typeof value === 'string';
}
