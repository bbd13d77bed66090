import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import type { Claim, Context } from '../../core/contracts.ts';
import { FORMAT_VERSION, readRecord } from '../../core/format.ts';
import type { Space } from '../../core/names.ts';
import { wallMs } from '../../util/unfaked.ts';
import { quietly } from './errors.ts';

/** What a lock file or a queue file says of its holder. It is for `inspect` and `list`: no grant depends on it. */
export interface Label {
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

/** Returns a function that makes the labels of one hold's files, each a line of JSON with the present time. */
export function newLabeller(claim: Claim, context: Context): (note?: string) => string {
  const { resource, limit, owner = context.owner } = claim;
  const { process } = context;
  const { name, namespace, space } = resource;
  const session = randomUUID();
  return (note = claim.note) =>
    `${JSON.stringify({ v: FORMAT_VERSION, name, namespace, space, limit, owner, process, session, since: wallMs(), note })}\n`;
}

/** Returns the label of a held file with another note. Without a readable label it has nothing to change. */
export function withNote(path: string, note: string): string {
  const label = readLabel(path);
  return label ? `${JSON.stringify({ ...label, note })}\n` : '';
}

/** Returns nothing if the file is missing, empty, released or not ours. */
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
