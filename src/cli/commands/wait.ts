import { WAIT_FLAGS, withAcquisition } from '../acquisition.ts';
import { define } from '../command.ts';
import { VERBOSITY_FLAGS } from '../log.ts';
import { pollUntil } from '../poll.ts';
import { backendOf, TARGET_FLAGS } from '../target.ts';
import { showWaiting } from '../waiting.ts';

const POLL_MS = 200;

export const command = define({
  usage: 'wait NAME [OPTIONS]',
  about: `Waits until the lock NAME is free, without taking it. Another process may take
it right afterwards. To prevent that, use holdfast run.

  holdfast wait migrate -w 5m && ./start-server`,
  operands: ['NAME'],
  flags: { ...WAIT_FLAGS, ...VERBOSITY_FLAGS, ...TARGET_FLAGS },

  run([name], flags) {
    return withAcquisition(
      [name],
      flags,
      { open: () => backendOf(flags) },
      async ({ locks, options, trap, busy }) => {
        const isFree = async (): Promise<boolean> => (await locks.inspect(name)).holders.length === 0;
        const stopShowing = showWaiting(locks, name, Date.now());
        const polling = pollUntil(isFree, {
          everyMs: POLL_MS,
          timeoutMs: options.timeout,
          signal: trap.signal,
        });
        if (!(await polling.finally(stopShowing))) throw await busy();
        return undefined;
      },
    );
  },
});
