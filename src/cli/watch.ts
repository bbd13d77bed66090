import { setTimeout as sleep } from 'node:timers/promises';
import { isTransient } from '../core/errors.ts';
import { canRedraw, paint, print, safe, say, write } from './output.ts';
import { SignalTrap } from './signals.ts';
import { clip } from './width.ts';

const INTERVAL_MS = 1000;

export const WATCH_FLAG = { watch: { help: 'refresh every second, until Ctrl-C' } } as const;

/** The current state of the locks, as batches of text. */
type View = () => AsyncIterable<string>;

/**
 * Prints a view once, or with `watch` until a signal comes. A transient error is shown and does not end a
 * watch.
 */
export async function display(
  view: View,
  { watch, json }: { watch?: true; json?: true },
): Promise<undefined> {
  if (!watch) return void (await stream(view));
  const trap = new SignalTrap();
  const live = canRedraw(process.stdout) && !json;
  for (;;) {
    await trap.race(live ? redraw(view) : append(view, json ? [] : ['']));
    await trap.race(sleep(INTERVAL_MS));
  }
}

async function stream(view: View): Promise<void> {
  for await (const text of view()) await write(text);
}

async function append(view: View, separator: string[]): Promise<void> {
  let midLine = false;
  try {
    for await (const text of view()) {
      await write(text);
      midLine = !text.endsWith('\n');
    }
  } catch (error) {
    if (!isTransient(error)) throw error;
    if (midLine) await print(['']);
    await say(error.message);
  }
  await print(separator);
}

/** Overwrites the screen line by line, which does not flicker as clearing it would. */
async function redraw(view: View): Promise<void> {
  const room = Math.max(1, (process.stdout.rows || 24) - 2);
  let lines: string[] = [];
  try {
    for await (const text of view()) {
      lines = lines.concat(text.split('\n').slice(0, -1));
      if (lines.length > room) break;
    }
  } catch (error) {
    if (!isTransient(error)) throw error;
    lines = [paint('red', clip(safe(error.message), process.stdout.columns || 80))];
  }
  if (lines.length > room) lines = [...lines.slice(0, room), paint('dim', '… and more')];
  await write(`\x1b[H${lines.map((line) => `\x1b[K${line}\n`).join('')}\x1b[J`);
}
