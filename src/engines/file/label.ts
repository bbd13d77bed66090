import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import type { Claim, Context } from '../../core/contracts.ts';
import { FORMAT_VERSION, readRecord } from '../../core/format.ts';
import type { Resource, Space } from '../../core/names.ts';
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

/** Makes the labels of one hold's files, each a line of JSON with the present time. */
export type Labeller = (note?: string) => string;

/** The labels of one engine. Their start is cached for each name, since writing JSON costs more than `flock` does. */
export class Labels {
  readonly #context: Context;
  readonly #starts = new WeakMap<Resource, { owner: string; limit: number | undefined; text: string }>();
  readonly #id = randomUUID();
  #holds = 0;

  constructor(context: Context) {
    this.#context = context;
  }

  forHold(claim: Claim): Labeller {
    const count = ++this.#holds;
    return (note = claim.note) => {
      const noteField = note === undefined ? '' : `,"note":${JSON.stringify(note)}`;
      return `${this.#startOf(claim)}${count}","since":${wallMs()}${noteField}}\n`;
    };
  }

  /** It ends inside the string `session`, which the hold's number completes. */
  #startOf({ resource, limit, owner = this.#context.owner }: Claim): string {
    const cached = this.#starts.get(resource);
    if (cached?.owner === owner && cached.limit === limit) return cached.text;
    const { name, namespace, space } = resource;
    const { process } = this.#context;
    const fields = {
      v: FORMAT_VERSION,
      name,
      namespace,
      space,
      limit,
      owner,
      process,
      session: `${this.#id}-`,
    };
    const text = JSON.stringify(fields).slice(0, -'"}'.length);
    this.#starts.set(resource, { owner, limit, text });
    return text;
  }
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
