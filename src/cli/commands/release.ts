import { LockError } from '../../core/errors.ts';
import type { Locks } from '../../locks.ts';
import { quote } from '../../util/text.ts';
import { define } from '../command.ts';
import { Exit, STATUS, usage } from '../exit.ts';
import { labelOf } from '../holders.ts';
import { plural, print, toJson } from '../output.ts';
import { JSON_FLAG, TARGET_FLAGS, withLocks } from '../target.ts';

export const command = define({
  usage: 'release NAME (ID | --force) [OPTIONS]',
  about: `Releases a lease that holdfast acquire took. Exits 76 if it had lapsed.

With --force, ends every hold on NAME. The holders find out only afterwards,
so their work may overlap the next holder's.`,
  operands: ['NAME', '[ID]'],
  flags: {
    force: { help: 'end the holds, whoever has them' },
    'kill-session': { help: "with --force: end the holders' whole sessions" },
    ...JSON_FLAG,
    ...TARGET_FLAGS,
  },

  async run([name, id], flags) {
    if ((id === undefined) === !flags.force)
      throw usage('give either the id that acquire printed or --force');
    if (flags['kill-session'] && !flags.force) throw usage('--kill-session goes with --force');

    await withLocks(flags, async (locks) => {
      if (id === undefined) {
        const outcome = await (flags['kill-session'] ? killSessions : force)(locks, name);
        return print([flags.json ? toJson(outcome) : describe(outcome)]);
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
  /** How many other locks ended with the sessions that were killed. */
  alsoEnded?: number;
}

async function force(locks: Locks, name: string): Promise<Outcome> {
  try {
    return { name, released: await locks.forceRelease(name) };
  } catch (error) {
    if (!(error instanceof LockError && error.message.includes('killSession'))) throw error;
    const labels = await labelsOn(locks, name);
    if (labels.size === 0) return { name, released: 0 };
    const others = (await keysHeldBy(locks, labels)).size - 1;
    throw usage(
      `lock ${quote(name)} ends only with its holder's session, and with it any transaction and other locks there` +
        `${others > 0 ? ` (the holder has ${others} more)` : ''}; add --kill-session to do that`,
    );
  }
}

/** The other locks that ended are counted but not named, because the server may know only their keys. */
async function killSessions(locks: Locks, name: string): Promise<Outcome> {
  const labels = await labelsOn(locks, name);
  const ended = await keysHeldBy(locks, labels);
  const released = await locks.forceRelease(name, { killSession: true });
  for (const key of await keysHeldBy(locks, labels)) ended.delete(key);
  return { name, released, alsoEnded: Math.max(0, ended.size - 1) };
}

async function labelsOn(locks: Locks, name: string): Promise<Set<string>> {
  return new Set((await locks.inspect(name)).holders.map(labelOf));
}

async function keysHeldBy(locks: Locks, labels: ReadonlySet<string>): Promise<Set<string>> {
  const keys = new Set<string>();
  for await (const { key, holders } of locks.list()) {
    if (holders.some((holder) => labels.has(labelOf(holder)))) keys.add(key);
  }
  return keys;
}

function describe({ name, released, alsoEnded }: Outcome): string {
  if (released === 0) return `Nobody held ${quote(name)}.`;
  const others = alsoEnded ? `, and ${plural(alsoEnded, 'other lock')} with it` : '';
  return `Ended ${plural(released, 'hold')} on ${quote(name)}${others}.`;
}
