import { readFileSync } from 'node:fs';
import { formatMs } from '../core/duration.ts';
import { type Name, showName } from '../core/names.ts';
import { withTimeout } from '../core/retry.ts';
import type { Locks } from '../locks.ts';
import { Clock } from '../util/clock.ts';
import { verbosity } from './log.ts';
import { canRedraw, safe, say, writeError } from './output.ts';
import { clip } from './width.ts';

const TICK_MS = 1000;
const CLEAR_LINE = '\r\x1b[K';

/** A phrase such as `held by web-1 for 5m (nightly)`, if the back end can say so promptly. */
export async function whoHolds(locks: Locks, name: Name): Promise<string | undefined> {
  const state = await withTimeout(new Clock(), locks.inspect(name), TICK_MS).catch(() => undefined);
  const [first, ...others] = state?.holders ?? [];
  if (!first) return undefined;
  return [
    `held by ${first.owner ?? first.process ?? 'another program'}`,
    first.since && `for ${formatMs(Math.max(0, Date.now() - first.since.getTime()))}`,
    first.note && `(${first.note})`,
    others.length > 0 && `and ${others.length} more`,
  ]
    .filter(Boolean)
    .join(' ');
}

/**
 * On a terminal, shows a status line on stderr once a wait has lasted a second. Returns the function that
 * removes it. With `-v` it logs one line instead, on a terminal or not.
 */
export function showWaiting(locks: Locks, name: Name, startedAt: number): () => void {
  let stopped = false;
  let shown: 'live' | 'once' | undefined;

  async function tick(): Promise<void> {
    const holders = await whoHolds(locks, name);
    if (stopped) return;
    const waited = formatMs(Math.round((Date.now() - startedAt) / 1000) * 1000);
    const message = `waiting ${waited} for lock ${showName(name)}${holders ? `, ${holders}` : ''}`;
    if (canRedraw(process.stderr) && !isInBackground()) {
      void writeError(CLEAR_LINE + clip(`holdfast: ${safe(message)}`, (process.stderr.columns || 80) - 1));
      shown = 'live';
    } else {
      if (!shown) void say(message);
      shown = 'once';
    }
    schedule();
  }

  const schedule = (): unknown =>
    setTimeout(() => stopped || tick(), TICK_MS - ((Date.now() - startedAt) % TICK_MS)).unref();
  if (verbosity() === 'verbose') {
    void whoHolds(locks, name).then((holders) =>
      stopped ? undefined : say(`waiting for lock ${showName(name)}${holders ? `, ${holders}` : ''}`),
    );
  } else if (process.stderr.isTTY && verbosity() === 'normal') schedule();
  return () => {
    if (shown === 'live' && !stopped) void writeError(CLEAR_LINE);
    stopped = true;
  };
}

/** A background job that redrew its line would erase the shell's prompt. This is detected on Linux only. */
function isInBackground(): boolean {
  try {
    const [, , group, , , foreground] = readFileSync('/proc/self/stat', 'utf8')
      .replace(/.*\) /s, '')
      .split(' ');
    return Number(foreground) > 0 && group !== foreground;
  } catch {
    return false;
  }
}
