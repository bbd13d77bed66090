import { backendByUrl } from '../../connect.ts';
import type { Backend } from '../../core/contracts.ts';
import { formatUrl, parseUrl } from '../../kit/url.ts';
import type { Opener } from '../subject.ts';

export async function openBackend(
  url: string,
  module: string | undefined,
): Promise<{ backend: Backend; close?(): unknown }> {
  const open: Opener = module === undefined ? backendByUrl : (await import(module)).backend;
  const opened = await open(url);
  return 'backend' in opened ? opened : { backend: opened };
}

export const WRONG_PASSWORD = 'correct-horse-battery';

export function withWrongLogin(url: string): string {
  return formatUrl({ ...parseUrl(url), user: 'someone', password: WRONG_PASSWORD });
}
