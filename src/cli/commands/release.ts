import { LockError } from '../../core/errors.ts';
import { quote } from '../../core/text.ts';
import type { Locks } from '../../locks.ts';
import { define } from '../command.ts';
import { Exit, STATUS, usage } from '../exit.ts';
import { labelOf } from '../holders.ts';
import { plural, print, toJson } from '../output.ts';
import { JSON_FLAG, TARGET_FLAGS, withLocks } from '../target.ts';

const MOST_NAMED = 10;

export const command = define({
  usage: 'release NAME (ID | --force) [OPTIONS]',
  about: `Gives back a lease that holdfast acquire took. Exits 76 if it had lapsed.

With --force, ends every hold on NAME. The holders find out only afterwards,
so their work may overlap the next holder's.`,
  operands: ['NAME', '[ID]'],
  flags: {
    force: { help: 'end the holds, whoever has them' },
    'kill-session': { help: "with --force: end the holders' sessions, and all their locks" },
    ...JSON_FLAG,
    ...TARGET_FLAGS,
  },

  async run([name, id], flags) {
    if ((id === undefined) === !flags.force)
      throw usage('give either the id that acquire printed or --force');
    if (flags['kill-session'] && !flags.force) throw usage('--kill-session goes with --force');

    await withLocks(flags, async (locks) => {
      if (id === undefined) {
        const outcome = await force(locks, name, flags['kill-session'] ?? false);
        return print(flags.json ? [toJson(outcome)] : describe(outcome));
      }
      if (!(await locks.detached(name, id.trim()).release()))
        throw new Exit(
          STATUS.lost,
          `lock ${quote(name)} is not held under that id: it has lapsed, or was released`,
        );
      if (flags.json) await print([toJson({ name, released: 1 })]);
    });
  },
});

interface Outcome {
  name: string;
  released: number;
  /** The other locks of the same processes, which may be on the same sessions. */
  alsoHeld?: string[];
}

async function force(locks: Locks, name: string, killSession: boolean): Promise<Outcome> {
  const alsoHeld = killSession ? await neighbours(locks, name) : undefined;
  try {
    return { name, released: await locks.forceRelease(name, { killSession }), alsoHeld };
  } catch (error) {
    if (!(error instanceof LockError && error.message.includes('killSession'))) throw error;
    const others = await neighbours(locks, name);
    throw usage(
      `lock ${quote(name)} ends only with its holder's session, which takes that session's other locks and ` +
        `any open transaction with it${others.length > 0 ? ` (it also holds ${some(others)})` : ''}; ` +
        'add --kill-session to do that',
    );
  }
}

async function neighbours(locks: Locks, name: string): Promise<string[]> {
  const labels = new Set((await locks.inspect(name)).holders.map(labelOf).filter(Boolean));
  const names: string[] = [];
  if (labels.size === 0) return names;
  for await (const lock of locks.list()) {
    if (lock.name !== name && lock.holders.some((holder) => labels.has(labelOf(holder))))
      names.push(lock.name ?? lock.key);
  }
  return names;
}

function describe({ name, released, alsoHeld = [] }: Outcome): string[] {
  if (released === 0) return [`Nobody held ${quote(name)}.`];
  const ended = `Ended ${plural(released, 'hold')} on ${quote(name)}.`;
  if (alsoHeld.length === 0) return [ended];
  return [ended, `Its holder also had ${some(alsoHeld)}. Any on the same session ended too.`];
}

function some(names: readonly string[]): string {
  const more = names.length > MOST_NAMED ? ` and ${names.length - MOST_NAMED} more` : '';
  return names.slice(0, MOST_NAMED).map(quote).join(', ') + more;
}
