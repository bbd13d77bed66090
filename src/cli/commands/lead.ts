import { isLoss } from '../../core/errors.ts';
import type { Held } from '../../core/types.ts';
import { messageOf } from '../../util/errors.ts';
import { HOLDER_FLAGS, withAcquisition } from '../acquisition.ts';
import { define } from '../command.ts';
import { VERBOSITY_FLAGS, warn } from '../log.ts';
import { PROGRAM_FLAGS, readProgram, requireExists } from '../program.ts';
import { marginFor, supervise } from '../supervisor/index.ts';
import { backendOf, TARGET_FLAGS } from '../target.ts';
import { readDuration } from '../values.ts';

export const command = define({
  usage: 'lead NAME [OPTIONS] (-- COMMAND... | -c STRING)',
  about: `Runs the command while holding the lock NAME, and waits while another process
holds it. If the lock is lost, it stops the command, waits for the lock again
and restarts the command. When the command exits, it exits with that status.

  holdfast lead scheduler --lease 15 -- ./scheduler`,
  operands: ['NAME'],
  wraps: true,
  flags: { ...PROGRAM_FLAGS, ...HOLDER_FLAGS, ...VERBOSITY_FLAGS, ...TARGET_FLAGS },

  async run([name], flags, wrapped) {
    const program = readProgram(flags, wrapped);
    const maxHold = readDuration(flags['max-hold'], '--max-hold');
    const killAfterMs = readDuration(flags['kill-after'], '--kill-after');
    const margin = marginFor(killAfterMs, readDuration(flags.lease, '--lease'));
    // A standby would otherwise find out only when it is needed.
    requireExists(program);

    return withAcquisition(
      [name],
      flags,
      { open: () => backendOf(flags), margin },
      async ({ locks, trap }) => {
        let status: number | undefined;
        async function serve(term: Held): Promise<void> {
          const fence = flags.fence && String(await trap.race(term.fence()));
          const env = { HOLDFAST_NAME: name, HOLDFAST_FENCE: fence };
          try {
            status = await supervise(term, program, { trap, env, killAfterMs });
          } catch (error) {
            trap.restore();
            if (isLoss(error) && !trap.signal.aborted) warn(`${messageOf(error)}; waiting to lead again`);
            throw error;
          }
        }
        // The command may have ended even though its release then failed.
        const lead = (term: Held): unknown => status ?? serve(term);
        await locks.election(name).lead(lead, { signal: trap.signal, note: flags.note, maxHold });
        if (status === undefined) throw trap.signal.reason;
        return status;
      },
    );
  },
});
