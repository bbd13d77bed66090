import { resolve } from 'node:path';
import { backendByUrl } from '../connect.ts';
import type { Backend } from '../core/contracts.ts';
import { formatMs } from '../core/duration.ts';
import { type Name, showName } from '../core/names.ts';
import { readAcquireOptions } from '../core/options.ts';
import { REQUEST_TIMEOUT_MS, withTimeout } from '../core/retry.ts';
import type { AcquireOptions, Lock, LockEvent, Options } from '../core/types.ts';
import { Locks } from '../locks.ts';
import { Clock } from '../util/clock.ts';
import { messageOf } from '../util/errors.ts';
import type { Values } from './command.ts';
import { Exit, STATUS, usage } from './exit.ts';
import { setVerbosity, trace, VERBOSITY_FLAGS, verbosity } from './log.ts';
import { nativeName } from './lookup.ts';
import { SignalTrap } from './signals.ts';
import { locksOn, type Target } from './target.ts';
import { notBoth, readDuration, readInteger, refuseStrayCharacter } from './values.ts';
import { showWaiting, whoHolds } from './waiting.ts';

/** However short `--wait` is, loading a driver and connecting get this long. */
const LEAST_CONNECT_MS = 3000;

export const WAIT_FLAGS = {
  wait: {
    short: 'w',
    aliases: ['timeout'],
    value: 'DURATION',
    help: 'time out after this long (default: never)',
  },
  'busy-status': {
    short: 'E',
    aliases: ['conflict-exit-code'],
    value: 'CODE',
    help: 'exit status if the lock is busy (default: 75)',
  },
} as const;

export const HOLDER_FLAGS = {
  lease: { value: 'DURATION', help: 'how long an unresponsive holder keeps the lock' },
  note: { value: 'TEXT', help: 'a note that list and show display' },
  owner: { value: 'TEXT', help: "the holder's label (default: $HOLDFAST_OWNER)" },
} as const;

/** The aliases are the long flags of flock(1). */
export const LOCK_FLAGS = {
  shared: { short: 's', help: 'take a shared (read) lock' },
  limit: { value: 'N', help: 'use a semaphore that has N permits' },
  permits: { value: 'N', help: 'with --limit: take N permits (default: 1)' },
  'no-wait': {
    short: 'n',
    aliases: ['nonblock', 'nonblocking', 'nb'],
    help: 'fail at once if the lock is busy',
  },
  ...WAIT_FLAGS,
  ...HOLDER_FLAGS,
  ...VERBOSITY_FLAGS,
} as const;

type LockFlags = Values<typeof LOCK_FLAGS> & Target & { key?: string[]; file?: string[] };

/** One of the locks that a command was given. */
export interface Member {
  readonly locks: Locks;
  readonly name: Name;
  readonly lock: Lock;
}

/** What a command needs to take its locks. The inherited fields are those of the first. */
interface Acquisition extends Member {
  readonly members: readonly Member[];
  /** For `tryRun` or `tryAcquire`. */
  readonly options: AcquireOptions & { timeout: number };
  readonly trap: SignalTrap;
  /** Returns the exit for a busy lock. `ifGranted` makes the message if it was granted but the work was skipped. */
  busy(ifGranted?: () => Promise<string>): Promise<Exit>;
}

/**
 * Reads the flags, connects, calls `attempt` and disconnects. Meanwhile it shows the wait on a terminal, and
 * turns a signal into an exit that leaves no lock behind.
 */
export async function withAcquisition<T>(
  names: readonly string[],
  flags: LockFlags,
  { open, margin }: { open(): Promise<Backend>; margin?: Options['margin'] },
  attempt: (acquisition: Acquisition) => Promise<T>,
): Promise<T> {
  setVerbosity(flags);
  for (const name of names) refuseStrayCharacter(name, 'NAME');
  notBoth(flags, 'shared', 'limit');
  notBoth(flags, 'no-wait', 'wait');
  const limit = readInteger(flags.limit, '--limit', 1);
  const permits = readInteger(flags.permits, '--permits', 1, limit);
  if (permits && !limit) throw usage('--permits goes with --limit, which says how many there are');
  const busyStatus = readInteger(flags['busy-status'], '--busy-status (-E)', 0, 255) ?? STATUS.busy;
  const waitMs = flags['no-wait'] ? 0 : (readDuration(flags.wait, '--wait') ?? Infinity);
  const lease = readDuration(flags.lease, '--lease');
  readAcquireOptions({ lease, note: flags.note }, waitMs);

  const trap = new SignalTrap();
  const members: Member[] = [];
  const granted = new Set<string>();
  let stopShowing: (() => void) | undefined;
  function onEvent(event: LockEvent): void {
    const { type, name } = event;
    if (type === 'acquired') granted.add(showName(name));
    if (type === 'waiting' || type === 'retried') {
      const member = members.find((each) => showName(each.name) === showName(name));
      stopShowing ??= member && showWaiting(member.locks, name, startedAt);
    } else {
      stopShowing?.();
      stopShowing = undefined;
    }
    traceEvent(event);
  }
  function add(locks: Locks, name: Name): void {
    const isSemaphore = limit && typeof name === 'string';
    const lock = isSemaphore
      ? locks.semaphore(name, { limit })
      : locks.lock(name, flags.shared ? 'shared' : 'exclusive');
    members.push({ locks, name, lock });
  }

  if (names.length > 0 || flags.key) {
    const backend = await open();
    const owner = flags.owner ?? (process.env.HOLDFAST_OWNER || undefined);
    const locks = locksOn(backend, flags, { owner, lease, margin, onEvent });
    for (const name of new Set(names)) add(locks, name);
    for (const key of new Set(flags.key)) add(locks, nativeName(backend, key));
  }
  if (flags.file) {
    if (flags.file.includes('')) throw usage('--file is empty; give the path of a file');
    const locks = new Locks(await backendByUrl('file:'), { onEvent });
    for (const native of new Set(flags.file.map((path) => resolve(path)))) add(locks, { native });
  }
  const [first] = members;
  if (!first) throw usage('NAME is missing; usage: holdfast run NAME -- COMMAND...');
  const connections = [...new Set(members.map(({ locks }) => locks))];

  const startedAt = Date.now();
  const connectMs = Math.min(Math.max(waitMs || Infinity, LEAST_CONNECT_MS), REQUEST_TIMEOUT_MS);
  await trap.race(
    withTimeout(new Clock(), Promise.all(connections.map((locks) => locks.ready())), connectMs),
  );
  const timeout = Math.max(0, waitMs - (Date.now() - startedAt));

  async function busy(ifGranted?: () => Promise<string>): Promise<Exit> {
    // `-E 0` is for crontabs, where any output would be sent as mail.
    const isSilent = verbosity() === 'quiet' || (busyStatus === STATUS.ok && verbosity() === 'normal');
    if (isSilent) return new Exit(busyStatus);
    const missed = members.filter(({ name }) => !granted.has(showName(name)));
    if (missed.length === 0) return new Exit(busyStatus, await ifGranted?.());
    const outcome =
      waitMs > 0 ? `timed out after ${formatMs(waitMs)} waiting for lock` : 'could not take lock';
    const holders = await Promise.all(missed.map(({ locks, name }) => whoHolds(locks, name)));
    const at = Math.max(0, holders.findIndex(Boolean));
    return new Exit(
      busyStatus,
      `${outcome} ${showName(missed[at]?.name ?? '')}: ${holders[at] ?? 'it is busy'}`,
    );
  }

  try {
    const options = { timeout, permits, note: flags.note, signal: trap.signal };
    return await attempt({ ...first, members, options, trap, busy });
  } finally {
    stopShowing?.();
    await Promise.all(connections.map((locks) => locks.close()));
  }
}

function traceEvent(event: LockEvent): void {
  const lock = `lock ${showName(event.name)}`;
  if (event.type === 'acquired') trace(`holding ${lock}, after ${formatMs(Math.round(event.waitedMs))}`);
  if (event.type === 'released') trace(`released ${lock}, after ${formatMs(Math.round(event.heldMs))}`);
  if (event.type === 'retried') trace(`trying again for ${lock}: ${event.error.message}`);
  if (event.type === 'renewal-failed') trace(`could not renew ${lock}: ${messageOf(event.error)}`);
}
