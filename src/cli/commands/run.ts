import { formatMs } from '../../core/duration.ts';
import { quote } from '../../util/text.ts';
import { LOCK_FLAGS, withAcquisition } from '../acquisition.ts';
import { define } from '../command.ts';
import { usage } from '../exit.ts';
import { marginFor, type Program, supervise } from '../supervisor/index.ts';
import { backendOf, TARGET_FLAGS } from '../target.ts';
import { notBoth, readDuration } from '../values.ts';

export const command = define({
  usage: 'run NAME [OPTIONS] (-- COMMAND... | -c STRING)',
  about: `Waits for the lock NAME, runs the command, and releases the lock when it ends.
If the lock is lost, the command and its descendants are stopped.

  holdfast run migrate -- ./migrate.sh
  holdfast run report --cooldown 1h -E 0 -c 'make report | mail team'

A DURATION is seconds, or has a unit: 30, 250ms, 1h30m.
Exit status: the command's own, or 128+n if a signal ended it; 64 usage;
69 back end unavailable; 75 busy; 76 lock lost; 126 or 127 could not start.`,
  operands: ['NAME'],
  wraps: true,
  flags: {
    command: { short: 'c', value: 'STRING', help: 'run this with /bin/sh' },
    ...LOCK_FLAGS,
    cooldown: { value: 'DURATION', help: 'skip the run if the last one started this recently' },
    fence: { help: 'put a fencing token in $HOLDFAST_FENCE' },
    'kill-after': { value: 'DURATION', help: 'from SIGTERM to SIGKILL on a loss (default: 2s)' },
    ...TARGET_FLAGS,
  },

  async run([name], flags, wrapped) {
    const program = readProgram(flags.command, wrapped);
    notBoth(flags, 'fence', 'shared');
    notBoth(flags, 'fence', 'limit');
    const cooldown = readDuration(flags.cooldown, '--cooldown') ?? 0;
    const killAfterMs = readDuration(flags['kill-after'], '--kill-after');
    const margin = marginFor(killAfterMs, readDuration(flags.lease, '--lease'));
    // Replicas that queued behind a run that outlasts its cooldown would each repeat it.
    const lockFlags = cooldown && flags.wait === undefined ? { ...flags, 'no-wait': true as const } : flags;

    return withAcquisition(
      name,
      lockFlags,
      { open: () => backendOf(flags), margin },
      async ({ lock, options, trap, busy }) => {
        const result = await lock.tryRun(
          async (held) => {
            const fence = flags.fence && String(await trap.race(held.fence()));
            const env = { HOLDFAST_NAME: name, HOLDFAST_FENCE: fence };
            return supervise(held, program, { trap, env, killAfterMs });
          },
          { ...options, cooldown },
        );
        if (result.ran) return result.value;
        throw await busy(`skipped ${quote(name)}: its last run started less than ${formatMs(cooldown)} ago`);
      },
    );
  },
});

function readProgram(script: string | undefined, [file, ...args]: string[]): Program {
  if (script !== undefined && file !== undefined)
    throw usage('give the command after -- or with -c, not both');
  if (script) return { file: script, args: [], shell: true };
  if (file) return { file, args };
  throw usage('the command to run is missing; usage: holdfast run NAME -- COMMAND...');
}
