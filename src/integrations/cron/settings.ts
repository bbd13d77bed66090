import { type Duration, toMsBetween } from '../../core/duration.ts';
import { invalid } from '../../core/errors.ts';
import { YEAR_MS } from '../../core/options.ts';
import { quote } from '../../util/text.ts';

const DEFAULT_KEEP_MS = 5 * 60_000;

export function readKeep(keep: Duration = DEFAULT_KEEP_MS): number {
  return toMsBetween(keep, 'keep', 1, YEAR_MS);
}

export function checkJobName(name: unknown): void {
  if (typeof name !== 'string' || name === '') throw invalid(`a job's name must be text, not ${quote(name)}`);
}
