import { formatMs } from '../core/duration.ts';
import type { Holder } from '../core/types.ts';

export const HOLDER_TITLES = ['MODE', 'HOLDER', 'AGE', 'EXPIRES'];

/** A holder's cells under `HOLDER_TITLES`. `limit` is set for a semaphore. */
export function holderCells(holder: Holder | undefined, limit: number | undefined): string[] {
  if (!holder) return HOLDER_TITLES.map(() => '');
  const { mode, permits, since, expires } = holder;
  const now = Date.now();
  return [
    limit === undefined || mode !== 'shared' ? mode : `${permits ?? 1} of ${limit}`,
    labelOf(holder),
    since ? span(now - since.getTime()) : '',
    expires ? `in ${span(expires.getTime() - now)}` : '',
  ];
}

export function labelOf({ owner, process }: Holder): string {
  return owner && process && owner !== process ? `${owner} (${process})` : (owner ?? process ?? '');
}

/** Such as `in 59m, at 2026-01-31T12:00:00Z`. */
export function describeEnd(end: Date): string {
  return `in ${span(end.getTime() - Date.now())}, at ${end.toISOString().replace(/\.\d+/, '')}`;
}

/** In whole seconds, and never negative: the times come from another machine's clock. */
function span(ms: number): string {
  return ms < 500 ? '0s' : formatMs(Math.round(ms / 1000) * 1000);
}
