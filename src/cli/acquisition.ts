import type { Backend } from '../core/contracts.ts';
import { formatMs } from '../core/duration.ts';
import { readAcquireOptions } from '../core/options.ts';
import { REQUEST_TIMEOUT_MS, withTimeout } from '../core/retry.ts';
import type { AcquireOptions, Lock, Options } from '../core/types.ts';
import type { Locks } from '../locks.ts';
import { Clock } from '../util/clock.ts';
import { quote } from '../util/text.ts';
import type { Values } from './command.ts';
import { Exit, STATUS } from './exit.ts';
import { SignalTrap } from './signals.ts';
import { locksOn, type Target } from './target.ts';
import { notBoth, readDuration, readInteger, refuseStrayCharacter } from './values.ts';
import { showWaiting, whoHolds } from './waiting.ts';

/** However short `--wait` is, loading a driver and connecting get this long. */
const LEAST_CONNECT_MS = 3000;

export const LOCK_FLAGS = {
  shared: { short: 's', help: 'share the lock with other readers' },
  limit: { value: 'N', help: 'take one of N permits of a semaphore' },
  'no-wait': { short: 'n', help: 'give up at once if the lock is busy' },
  wait: { short: 'w', value: 'DURATION', help: 'give up after this long (default: never)' },
  'busy-status': { short: 'E', value: 'CODE', help: 'exit with this on giving up (default: 75)' },
  lease: { value: 'DURATION', help: 'how long a silent holder keeps the lock' },
  note: { value: 'TEXT', help: 'a remark for list and show' },
  owner: { value: 'TEXT', help: "the holder's label (default: $HOLDFAST_OWNER)" },
} as const;

type LockFlags = Values<typeof LOCK_FLAGS> & Target;

/** What a command needs to take its lock. */
interface Acquisition {
  readonly locks: Locks;
  readonly lock: Lock;
  /** For `tryRun` or `tryAcquire`. */
  readonly options: AcquireOptions;
  readonly trap: SignalTrap;
  /** Returns the exit for a busy lock. `ifGranted` is the message if it was granted but the work was skipped. */
  busy(ifGranted?: string): Promise<Exit>;
}

/**
 * Reads the flags, connects, calls `attempt` and disconnects. Meanwhile it shows the wait on a terminal, and
 * turns a signal into an exit that leaves no lock behind.
 */
export async function withAcquisition<T>(
  name: string,
  flags: LockFlags,
  { open, margin }: { open(): Promise<Backend>; margin?: Options['margin'] },
  attempt: (acquisition: Acquisition) => Promise<T>,
): Promise<T> {
  refuseStrayCharacter(name, 'NAME');
  notBoth(flags, 'shared', 'limit');
  notBoth(flags, 'no-wait', 'wait');
  const limit = readInteger(flags.limit, '--limit', 1);
  const busyStatus = readInteger(flags['busy-status'], '--busy-status (-E)', 0, 255) ?? STATUS.busy;
  const waitMs = flags['no-wait'] ? 0 : (readDuration(flags.wait, '--wait') ?? Infinity);
  const lease = readDuration(flags.lease, '--lease');
  readAcquireOptions({ lease, note: flags.note }, waitMs);

  const trap = new SignalTrap();
  let granted = false;
  let stopShowing: (() => void) | undefined;
  const locks = locksOn(await open(), flags, {
    owner: flags.owner ?? (process.env.HOLDFAST_OWNER || undefined),
    lease,
    margin,
    onEvent({ type }) {
      granted ||= type === 'acquired';
      if (type === 'waiting' || type === 'retried') stopShowing ??= showWaiting(locks, name, startedAt);
      else stopShowing?.();
    },
  });
  const lock = limit
    ? locks.semaphore(name, { limit })
    : locks.lock(name, flags.shared ? 'shared' : 'exclusive');

  const startedAt = Date.now();
  const connectMs = Math.min(Math.max(waitMs || Infinity, LEAST_CONNECT_MS), REQUEST_TIMEOUT_MS);
  await trap.race(withTimeout(new Clock(), locks.ready(), connectMs));
  const timeout = Math.max(0, waitMs - (Date.now() - startedAt));

  async function busy(ifGranted?: string): Promise<Exit> {
    // `-E 0` is for crontabs, where any output would be sent as mail.
    if (busyStatus === STATUS.ok) return new Exit(busyStatus);
    if (granted) return new Exit(busyStatus, ifGranted);
    const outcome =
      waitMs > 0 ? `timed out after ${formatMs(waitMs)} waiting for lock` : 'could not take lock';
    const holders = await whoHolds(locks, name);
    return new Exit(busyStatus, `${outcome} ${quote(name)}: ${holders ?? 'it is busy'}`);
  }

  try {
    return await attempt({
      locks,
      lock,
      options: { timeout, note: flags.note, signal: trap.signal },
      trap,
      busy,
    });
  } finally {
    await locks.close();
  }
}
