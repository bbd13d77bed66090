import { existsSync } from 'node:fs';
import { formatMs } from '../../core/duration.ts';
import { showName } from '../../core/names.ts';
import type { Held, HeldGroup, Lock } from '../../core/types.ts';
import { ignore } from '../../util/errors.ts';
import { quote } from '../../util/text.ts';
import { LOCK_FLAGS, type Member, withAcquisition } from '../acquisition.ts';
import { define } from '../command.ts';
import { Exit, usage } from '../exit.ts';
import { describeEnd } from '../holders.ts';
import { warn } from '../log.ts';
import { PROGRAM_FLAGS, readProgram, requireExists } from '../program.ts';
import { marginFor, supervise } from '../supervisor/index.ts';
import type { Supervised } from '../supervisor/watchdog.ts';
import { backendOf, TARGET_FLAGS } from '../target.ts';
import { notBoth, readDuration } from '../values.ts';

export const command = define({
  usage: 'run NAME... [OPTIONS] (-- COMMAND... | -c STRING)',
  about: `Waits for the lock NAME, runs the command, and releases the lock when it ends.
If the lock is lost, the command and its descendants are stopped. With several
names it takes all of them or none.

  holdfast run migrate -- ./migrate.sh
  holdfast run report --cooldown 1h -E 0 -c 'make report | mail team'

A DURATION is seconds, or has a unit: 30, 250ms, 1h30m.
Exit status: the command's own, or 128+n if a signal ended it; 64 usage;
69 back end unavailable; 75 busy; 76 lock lost; 126 or 127 could not start.`,
  operands: ['[NAME...]'],
  wraps: true,
  flags: {
    ...PROGRAM_FLAGS,
    cooldown: { value: 'DURATION', help: 'skip the run if the last one started this recently' },
    file: { value: 'PATH', repeats: true, help: 'lock this file on this machine, as flock does' },
    key: { value: 'NATIVE', repeats: true, help: 'lock a native key, such as an advisory lock id' },
    exclusive: { short: 'x', help: 'take an exclusive lock (the default)' },
    close: { short: 'o', help: 'ignored, for compatibility with flock' },
    ...LOCK_FLAGS,
    ...TARGET_FLAGS,
  },

  async run(names, flags, wrapped) {
    const [firstName, ...others] = [...names, ...(flags.key ?? []), ...(flags.file ?? [])];
    if (firstName === undefined) throw usage('NAME is missing; usage: holdfast run NAME -- COMMAND...');
    const program = readProgram(flags, wrapped);
    for (const flag of ['fence', 'exclusive'] as const) {
      notBoth(flags, flag, 'shared');
      notBoth(flags, flag, 'limit');
    }
    if (flags.fence && others.length > 0)
      throw usage('--fence takes one lock, since each has its own tokens');
    if (flags.limit && names.length === 0)
      throw usage('--limit needs a NAME: a file or a key is not a semaphore');
    const cooldown = readDuration(flags.cooldown, '--cooldown') ?? 0;
    const maxHold = readDuration(flags['max-hold'], '--max-hold');
    const killAfterMs = readDuration(flags['kill-after'], '--kill-after');
    const margin = marginFor(killAfterMs, readDuration(flags.lease, '--lease'));
    // Replicas that queued behind a run that outlasts its cooldown would each repeat it.
    const lockFlags = cooldown && flags.wait === undefined ? { ...flags, 'no-wait': true as const } : flags;
    // Before the lock is taken, so that a replica without the program does not make the others skip.
    if (cooldown) requireExists(program);

    const open = () => backendOf(flags);
    return withAcquisition(
      names,
      lockFlags,
      { open, margin },
      async ({ members, locks, lock, options, trap, busy }) => {
        if (!flags.file) names.forEach(warnIfPath);
        async function work(held: Held | HeldGroup): Promise<number> {
          const fence = flags.fence && 'fence' in held ? String(await trap.race(held.fence())) : undefined;
          const env = { HOLDFAST_NAME: firstName, HOLDFAST_FENCE: fence };
          try {
            return await supervise('holds' in held ? asOneHold(held) : held, program, {
              trap,
              env,
              killAfterMs,
            });
          } catch (error) {
            // An `Exit` here means that the command did not start.
            if (cooldown && error instanceof Exit)
              await Promise.all(members.map(({ locks, name }) => locks.cooldown(name).reset().catch(ignore)));
            throw error;
          }
        }
        const all: Lock<Held | HeldGroup> =
          members.length > 1 ? locks.all(members.map(({ lock }) => lock)) : lock;
        const result = await all.tryRun(work, { ...options, maxHold, cooldown });
        if (result.ran) return result.value;
        throw await busy(() => describeSkip(members, cooldown));
      },
    );
  },
});

/** A bare word gets no warning, since jobs are often named after their scripts. */
function warnIfPath(name: string): void {
  if (/\/|\.lock$/.test(name) && existsSync(name))
    warn(
      `${quote(name)} is taken as a name, and the file is not locked; to lock it as flock does, use --file`,
    );
}

function asOneHold(group: HeldGroup): Supervised {
  const soonest = (): Held | undefined =>
    group.holds.filter(({ expires }) => expires).sort((a, b) => Number(a.expires) - Number(b.expires))[0];
  return {
    name: soonest()?.name ?? '',
    signal: group.signal,
    isHeld: () => group.isHeld(),
    get expires() {
      return soonest()?.expires;
    },
  };
}

async function describeSkip(members: readonly Member[], cooldownMs: number): Promise<string> {
  const ends = await Promise.all(
    members.map(({ locks, name }) =>
      locks
        .cooldown(name)
        .until()
        .catch(() => null),
    ),
  );
  const end = ends.reduce((latest, each) => (Number(each) > Number(latest) ? each : latest));
  const skipped = `skipped ${showName(members[ends.indexOf(end)]?.name ?? '')}`;
  return `${skipped}: its last run started less than ${formatMs(cooldownMs)} ago${end ? `; the cooldown ends ${describeEnd(end)}` : ''}`;
}
