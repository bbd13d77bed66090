// A server shows only the key of a session lock, which is a hash. So a session labels itself with the names of its
// long holds. Other releases read this format: `KIND,NAMESPACE,NAME,SINCE,LIMIT,NOTE;` for each hold, oldest first.
// A hold with an owner of its own is followed by `owner,OWNER;`, which release 1 skips.

import type { Claim } from '../../core/contracts.ts';
import { type Resource, toResource } from '../../core/names.ts';
import { LinkedList, type ListNode } from '../../util/linked-list.ts';
import { wallMs } from '../../util/unfaked.ts';
import type { SessionLabel } from './adapter.ts';

/** Labels are brought up to date once a second, so a hold is shown before it is 2 s old. */
const MIN_AGE_MS = 800;
/** Notes are cut here, so that one does not crowd out the names of other holds. */
const MAX_NOTE_CHARACTERS = 200;
/** The label is taken to be full after this many entries have not fitted. */
const MAX_MISSES = 8;
const ENTRY = /^(lock|sem|key),([^,]*),([^,]+),(\d{1,15}),(\d{0,10}),([^,]*)$/;
const OWNER = /^owner,([^,]*)$/;

/** A hold, as its label describes it. */
export interface DescribedHold {
  readonly claim: Claim;
  /** The server's key, which is shown in place of a native name. */
  readonly key: string;
  readonly note: string | undefined;
  /** By the engine's clock. */
  readonly grantedAt: number;
}

/** One entry of another session's label. It has a `resource`, or for a native name a `key`. */
export interface LabelEntry {
  readonly resource?: Resource;
  readonly key?: string;
  readonly since: Date;
  readonly limit: number | undefined;
  readonly note: string | undefined;
  owner?: string;
}

/** Keeps one session's label in step with its holds. A short hold costs it one list node. */
export class Labeler {
  readonly #label: SessionLabel;
  readonly #holds = new LinkedList<DescribedHold>();
  #shown = new Map<DescribedHold, { text: string; sinceMs: number }>();
  #text = '';

  constructor(label: SessionLabel) {
    this.#label = label;
  }

  get isEmpty(): boolean {
    return this.#text === '';
  }

  add(hold: DescribedHold): ListNode {
    return this.#holds.add(hold);
  }

  /** Takes the hold out of the label at once, or a later hold of the same name would show this one's age. */
  remove(hold: DescribedHold, node: ListNode): void {
    node.leave();
    if (this.#shown.size > 0 && this.#shown.delete(hold)) this.#publish();
  }

  /** Adds the holds that have become old enough, and returns whether the label changed. */
  update(now: number): boolean {
    const before = this.#shown;
    const keys = new Set<string>();
    let room = this.#label.maxLength;
    let misses = 0;
    this.#shown = new Map();
    for (const hold of this.#holds) {
      const ageMs = now - hold.grantedAt;
      if (misses === MAX_MISSES) break;
      const isUrgent = hold.claim.owner !== undefined || hold.note !== hold.claim.note;
      if (ageMs < MIN_AGE_MS && !isUrgent && !before.has(hold)) continue;
      if (keys.has(hold.claim.resource.key)) continue;
      keys.add(hold.claim.resource.key);
      const sinceMs = before.get(hold)?.sinceMs ?? Math.round(wallMs() - ageMs);
      const text = [hold.note, undefined]
        .map((note) => formatEntry(hold, sinceMs, note))
        .find(({ length }) => length <= room);
      if (text) this.#shown.set(hold, { text, sinceMs });
      else misses++;
      room -= text?.length ?? 0;
    }
    return this.#publish();
  }

  #publish(): boolean {
    const text = [...this.#shown.values()].map((entry) => entry.text).join('');
    if (text === this.#text) return false;
    this.#text = text;
    this.#label.set(text);
    return true;
  }
}

/** Reads a label. Any client of the server could have written it, so an entry that is not valid is left out. */
export function parseLabel(label: string): LabelEntry[] {
  return label
    .split(';')
    .slice(0, -1)
    .flatMap((text, index, texts) => {
      try {
        const entry = parseEntry(text);
        const owner = OWNER.exec(texts[index + 1] ?? '')?.[1];
        if (entry && owner !== undefined) entry.owner = decodeURIComponent(owner);
        return entry ?? [];
      } catch {
        return [];
      }
    });
}

function parseEntry(text: string): LabelEntry | undefined {
  const [kind, namespace = '', name = '', sinceMs, limit, note] =
    ENTRY.exec(text)?.slice(1).map(decodeURIComponent) ?? [];
  if (!kind) return undefined;
  return {
    ...(kind === 'key'
      ? { key: name }
      : { resource: toResource(name, namespace, kind === 'sem' ? kind : 'lock') }),
    since: new Date(Number(sinceMs)),
    limit: limit ? Number(limit) : undefined,
    note: note || undefined,
  };
}

function formatEntry({ claim, key }: DescribedHold, sinceMs: number, note = ''): string {
  const { name, namespace, space } = claim.resource;
  const subject = typeof name === 'string' ? [space, namespace, name] : ['key', '', key];
  const shortNote = [...note].slice(0, MAX_NOTE_CHARACTERS).join('');
  const owner = claim.owner === undefined ? '' : `owner,${encode(claim.owner)};`;
  return `${[...subject, `${sinceMs}`, `${claim.limit ?? ''}`, shortNote].map(encode).join(',')};${owner}`;
}

function encode(text: string): string {
  return encodeURIComponent(text).replace(/[!'()*]/g, (char) => `%${char.charCodeAt(0).toString(16)}`);
}
