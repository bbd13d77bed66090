import { LockError } from '../../core/errors.ts';
import { DEFAULT_LEASE_MS } from '../../core/liveness.ts';
import { showName } from '../../core/names.ts';
import { Clock } from '../../util/clock.ts';
import { inheritedEnv } from '../secrets.ts';
import type { SignalTrap } from '../signals.ts';
import type { Program } from './child.ts';
import { type Job, PosixJob } from './job.ts';
import { joinJobObject } from './job-object.ts';
import { KILL_RESERVE_MS, type Supervised } from './watchdog.ts';
import { WindowsJob } from './windows.ts';

export type { Program };

/** From SIGTERM to SIGKILL after a loss. It is short, because the next holder may already have started. */
const LOSS_GRACE_MS = 2000;
/** The same for what an interrupted command leaves running. The lock is still held then. */
const LEFTOVER_GRACE_MS = 10_000;

interface Supervision {
  readonly trap: SignalTrap;
  /** Changes to the command's environment. `undefined` removes a variable. */
  readonly env?: NodeJS.ProcessEnv;
  readonly killAfterMs?: number;
}

/**
 * Runs a command under a hold, and returns its exit status. On a loss it throws `LOST`, once the command and its
 * descendants have been stopped. Call it inside `run` or `tryRun`, which keep the lock until it returns.
 */
export async function supervise(held: Supervised, program: Program, options: Supervision): Promise<number> {
  const { trap, killAfterMs } = options;
  const isWindows = process.platform === 'win32';
  const jobObject = isWindows ? await joinJobObject() : undefined;
  held.signal.throwIfAborted();
  const env = { ...inheritedEnv(), ...options.env };
  const job: Job = isWindows ? new WindowsJob(program, env, jobObject) : new PosixJob(program, env, held);
  trap.redirect((signal) => job.forward(signal));

  const clock = new Clock();
  const lost = new Promise<undefined>((resolve) =>
    held.signal.addEventListener('abort', () => resolve(undefined)),
  );
  try {
    const status = await Promise.race([job.status, lost]);
    // Background processes stay if the command finished normally, and are stopped if it was interrupted.
    if (status === undefined || !held.isHeld() || job.interrupted || status > 128) {
      const timeUp = Promise.race([
        lost.then(() => clock.sleep(graceAfterLoss(held, killAfterMs))),
        clock.sleep(killAfterMs ?? LEFTOVER_GRACE_MS),
      ]);
      const ended = await Promise.race([job.terminate().then(() => true), timeUp]);
      if (!ended) await job.kill();
    }
    await job.status;
    held.signal.throwIfAborted();
    if (job.overdue)
      throw new LockError(
        'LOST',
        `lock ${showName(held.name)} was lost: holdfast was suspended for most of its lease`,
      );
    return await job.status;
  } finally {
    job.dispose();
  }
}

/**
 * The `margin` that leaves time for `--kill-after`. It is at most a third of the lease, so renewals still
 * fit.
 */
export function marginFor(killAfterMs: number | undefined, leaseMs = DEFAULT_LEASE_MS): number | undefined {
  const wantedMs = killAfterMs === undefined ? 0 : killAfterMs + KILL_RESERVE_MS;
  return wantedMs > leaseMs / 10 ? Math.floor(Math.min(wantedMs, leaseMs / 3)) : undefined;
}

function graceAfterLoss({ expires }: Supervised, killAfterMs = LOSS_GRACE_MS): number {
  const remainingMs = Math.max(0, (expires?.getTime() ?? Infinity) - Date.now());
  return Math.min(killAfterMs, remainingMs - Math.min(remainingMs / 2, KILL_RESERVE_MS));
}
