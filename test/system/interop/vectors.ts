import { readFileSync } from 'node:fs';

export const { groups } = JSON.parse(readFileSync(new URL('vectors.json', import.meta.url), 'utf8'));

/** The name that every contest is for. */
export const NAME = 'my-lock';

/** What the original library makes of `NAME`: one key, or PostgreSQL's two. */
export function keysIn(group: string) {
  const { key, key1, key2 } = groups[group].vectors.find(({ name }) => name === NAME);
  return key === undefined ? [key1, key2] : [key];
}
