import { unsupported } from '../../core/capabilities.ts';
import type { Backend } from '../../core/contracts.ts';
import { LOCK_FLAGS, withAcquisition } from '../acquisition.ts';
import { define } from '../command.ts';
import { Exit, STATUS, usage } from '../exit.ts';
import { ClosedPipe, print, toJson } from '../output.ts';
import { backendOf, hasTwoEngines, JSON_FLAG, TARGET_FLAGS } from '../target.ts';

export const command = define({
  usage: 'acquire NAME --lease DURATION [OPTIONS]',
  about: `Takes the lock NAME for a script of several steps, and prints the lease's id.
The lease expires unless you extend it with holdfast renew.

  id=$(holdfast acquire deploy --lease 15m) || exit
  holdfast renew deploy "$id"
  holdfast release deploy "$id"

On files and SQL databases, add ?engine=lease to the URL. Every user of NAME
must add it: holdfast run on the plain URL does not see a lease.
A DURATION is seconds, or has a unit: 30, 250ms, 1h30m.`,
  operands: ['NAME'],
  flags: { ...LOCK_FLAGS, ...JSON_FLAG, ...TARGET_FLAGS },

  async run([name], flags) {
    if (flags.lease === undefined)
      throw usage('--lease is missing; say how long to hold the lock, as in --lease 15m');
    const open = async (): Promise<Backend> => requireDetach(await backendOf(flags));

    return withAcquisition([name], flags, { open }, async ({ locks, lock, options, busy }) => {
      const held = await lock.tryAcquire(options);
      if (!held) throw await busy();
      const { expires } = held;
      const id = held.detach();
      try {
        await print([flags.json ? toJson({ name, id, expires }) : id]);
        return STATUS.ok;
      } catch (error) {
        // Without its id, nobody could release it.
        await locks.detached(name, id).release();
        throw error instanceof ClosedPipe
          ? new Exit(STATUS.output, 'nobody read the id, so the lock was released')
          : error;
      }
    });
  },
});

/** Refuses a back end whose holds end with the process, before any time is spent waiting for one. */
function requireDetach(backend: Backend): Backend {
  return {
    ...backend,
    open(context) {
      const engine = backend.open(context);
      if (engine.capabilities.has('detach')) return engine;
      if (!hasTwoEngines(backend)) throw unsupported(backend.name, 'detach');
      throw usage(
        'a session lock ends with its process: add ?engine=lease to the URL, here and wherever this name is used, ' +
          'since holdfast run on the plain URL does not see a lease',
      );
    },
  };
}
