import type { Backend } from '../../core/contracts.ts';
import { LockError } from '../../core/errors.ts';
import { type Name, showName } from '../../core/names.ts';
import type { Locks } from '../../locks.ts';
import { quote } from '../../util/text.ts';
import { define } from '../command.ts';
import { Exit, STATUS, usage } from '../exit.ts';
import { labelOf } from '../holders.ts';
import { findByKey, findQuickly, inspectNative, KEY_FLAG, nameOrKey, nativeName } from '../lookup.ts';
import { plural, print, toJson } from '../output.ts';
import { JSON_FLAG, locksOn, TARGET_FLAGS, withLocks } from '../target.ts';
import { notBoth } from '../values.ts';

export const command = define({
  usage: 'release NAME (ID | --force | --cooldown) [OPTIONS]',
  about: `Releases a lease that holdfast acquire took. Exits 76 if it has expired.

With --force, ends every hold on NAME. The holders find out only afterwards,
so their work may overlap the next holder's. A session lock also needs
--kill-session, which ends every other lock of that session too.`,
  operands: ['[NAME]', '[ID]'],
  flags: {
    force: { help: 'release the lock, whoever holds it' },
    'kill-session': { help: "with --force: kill the holders' sessions" },
    cooldown: { help: 'clear the cooldown, so that the next run goes ahead' },
    ...KEY_FLAG,
    ...JSON_FLAG,
    ...TARGET_FLAGS,
  },

  async run([operand, id], flags) {
    const name = nameOrKey(operand, flags.key);
    notBoth(flags, 'force', 'cooldown');
    if (flags.key !== undefined && !flags.force) throw usage('--key goes with --force');
    if ((id === undefined) === !(flags.force || flags.cooldown))
      throw usage('give one of: the id that acquire printed, --force for any holder, or --cooldown');
    if (flags['kill-session'] && !flags.force) throw usage('--kill-session goes with --force');
    const end = flags['kill-session'] ? killSessions : force;

    await withLocks(flags, async (locks, backend) => {
      if (flags.cooldown) return clearCooldown(locks, name, flags.json);
      if (id === undefined) {
        const outcome = await (flags.key === undefined
          ? endByName(locks, name, end)
          : endByKey(locks, backend, name, end));
        const named = flags.key === undefined ? { name } : { key: name };
        return print([flags.json ? toJson({ ...named, ...outcome }) : describe(name, outcome)]);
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

async function clearCooldown(locks: Locks, name: string, json: true | undefined): Promise<void> {
  const cooldown = locks.cooldown(name);
  const until = await cooldown.until();
  await cooldown.reset();
  const said = until ? `Cleared the cooldown of ${quote(name)}.` : `${quote(name)} has no cooldown now.`;
  await print([json ? toJson({ name, cooldownUntil: until }) : said]);
}

type End = (locks: Locks, name: Name) => Promise<Outcome>;

async function endByName(locks: Locks, name: string, end: End): Promise<Outcome> {
  const outcome = await end(locks, name);
  if (outcome.released === 0 && (await findQuickly(locks, ({ key }) => key === name)).length > 0)
    throw usage(`${quote(name)} is the key of a lock in use, and not a name; put --key before it`);
  return outcome;
}

async function endByKey(locks: Locks, backend: Backend, key: string, end: End): Promise<Outcome> {
  const listed = await findByKey(locks, key);
  if (listed?.name === undefined) {
    const outcome = await ((await inspectNative(locks, backend, key)).holders.length > 0
      ? end(locks, nativeName(backend, key))
      : { released: 0 });
    if (outcome.released > 0 || !listed?.holders.length) return outcome;
    throw usage(`the lock with key ${quote(key)} cannot be ended by its key; give its name`);
  }
  const inNamespace = locksOn(backend, { namespace: listed.namespace ?? '' });
  return end(inNamespace, listed.name).finally(() => inNamespace.close());
}

interface Outcome {
  released: number;
  /** How many other locks ended with the sessions that were killed. */
  alsoEnded?: number;
}

async function force(locks: Locks, name: Name): Promise<Outcome> {
  try {
    return { released: await locks.forceRelease(name) };
  } catch (error) {
    if (!(error instanceof LockError && error.message.includes('killSession'))) throw error;
    const labels = await labelsOn(locks, name);
    if (labels.size === 0) return { released: 0 };
    const others = (await keysHeldBy(locks, labels)).size - 1;
    throw usage(
      `lock ${showName(name)} ends only with its holder's session, and with it any transaction and other locks there` +
        `${others > 0 ? ` (the holder has ${others} more)` : ''}; add --kill-session to do that`,
    );
  }
}

/** The other locks that ended are counted but not named, because the server may know only their keys. */
async function killSessions(locks: Locks, name: Name): Promise<Outcome> {
  const labels = await labelsOn(locks, name);
  const ended = await keysHeldBy(locks, labels);
  const released = await locks.forceRelease(name, { killSession: true });
  for (const key of await keysHeldBy(locks, labels)) ended.delete(key);
  return { released, alsoEnded: Math.max(0, ended.size - 1) };
}

async function labelsOn(locks: Locks, name: Name): Promise<Set<string>> {
  return new Set((await locks.inspect(name)).holders.map(labelOf));
}

async function keysHeldBy(locks: Locks, labels: ReadonlySet<string>): Promise<Set<string>> {
  const keys = new Set<string>();
  for await (const { key, holders } of locks.list()) {
    if (holders.some((holder) => labels.has(labelOf(holder)))) keys.add(key);
  }
  return keys;
}

function describe(name: string, { released, alsoEnded }: Outcome): string {
  if (released === 0) return `Nobody held ${showName(name)}.`;
  const others = alsoEnded ? `, and ${plural(alsoEnded, 'other lock')} with it` : '';
  return `Ended ${plural(released, 'hold')} on ${showName(name)}${others}.`;
}
