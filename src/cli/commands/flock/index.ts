// This does not use the file engine or the supervisor. Scripts count on flock(1)'s ways: the command inherits the
// lock and may delete the file, and nothing is ever stopped.

import { spawn } from 'node:child_process';
import { closeSync, constants, openSync } from 'node:fs';
import { loadCalls } from '../../../backends/file/flock.ts';
import { codeOf } from '../../../engines/file/errors.ts';
import { messageOf } from '../../../util/errors.ts';
import { quote } from '../../../util/text.ts';
import { type Command, describe } from '../../command.ts';
import { Exit, STATUS, statusOfSignal, usage } from '../../exit.ts';
import { print, safe } from '../../output.ts';
import { pollUntil } from '../../poll.ts';
import { SignalTrap } from '../../signals.ts';
import { readDuration, readInteger } from '../../values.ts';
import { FLAGS, readArguments } from './arguments.ts';

const { O_CREAT, O_NOCTTY, O_RDONLY, O_RDWR } = constants;
const POLL_MS = 10;
/** From sysexits.h, as flock(1) uses them. */
const FLOCK_STATUS = { conflict: 1, noInput: 66, system: 71, cannotCreate: 73 } as const;

const HELP = `Usage: holdfast flock [OPTIONS] FILE (COMMAND... | -c STRING)

Replaces flock(1), and takes the same lock on the same file or folder.
It covers this machine only, and ignores $HOLDFAST_URL.

Exit status: the command's own; 1 busy; 64 usage; 66 cannot open the file;
69 cannot run the command.
`;

export const command: Command = Object.assign(flock, { flags: FLAGS });

async function flock(args: string[]): Promise<number> {
  const { flags, operands } = readArguments(args);
  if (flags.help) return print([HELP, ...describe(FLAGS)]).then(() => STATUS.ok);
  if (flags.version) return print(['flock from holdfast']).then(() => STATUS.ok);
  if (flags.close && flags['no-fork']) throw usage('--close and --no-fork do not go together');
  const conflict = readInteger(flags['conflict-exit-code'], '-E', 0, 255) ?? FLOCK_STATUS.conflict;
  const limitMs = readDuration(flags.timeout, '-w') ?? Infinity;
  const timeoutMs = flags.nonblocking ? 0 : limitMs;
  const [path, file, ...rest] = readOperands(operands);

  const trap = new SignalTrap();
  const { flock: lock } = await loadCalls();
  const mode = flags.unlock ? 'unlock' : flags.shared ? 'shared' : 'exclusive';
  let fd = open(path, O_RDONLY);
  function attempt(): boolean {
    try {
      return lock(fd, mode, true);
    } catch (error) {
      // NFS grants an exclusive lock only on a file that is open for writing.
      if (!['EBADF', 'EIO'].includes(codeOf(error))) throw new Exit(FLOCK_STATUS.system, messageOf(error));
      closeSync(fd);
      fd = open(path, O_RDWR);
      return lock(fd, mode, true);
    }
  }
  const startedAt = performance.now();
  if (!(await pollUntil(attempt, { everyMs: POLL_MS, timeoutMs, signal: trap.signal }))) {
    const reason = timeoutMs === 0 ? 'failed to get lock' : 'timeout while waiting to get lock';
    throw new Exit(conflict, flags.verbose ? reason : '');
  }
  const seconds = ((performance.now() - startedAt) / 1000).toFixed(6);
  if (flags.verbose)
    await print([`flock: getting lock took ${seconds} seconds`, `flock: executing ${safe(file)}`]);

  const child = spawn(file, rest, { stdio: [0, 1, 2, flags.close ? 'ignore' : fd] });
  // Node cannot replace itself with the command, but can make it receive the signals.
  if (flags['no-fork']) trap.redirect((signal) => child.kill(signal));
  return trap.race(
    new Promise((resolve, reject) => {
      child.on('error', (error) =>
        reject(new Exit(STATUS.unavailable, `failed to execute ${quote(file)}: ${codeOf(error)}`)),
      );
      child.on('exit', (code, signal) =>
        resolve(signal ? statusOfSignal(signal) : (code ?? STATUS.internal)),
      );
    }),
  );
}

function readOperands([path, file, ...args]: string[]): [path: string, file: string, ...args: string[]] {
  if (path !== undefined && file === undefined && /^\d+$/.test(path))
    throw usage(
      'locking a file descriptor is not supported; write flock FILE COMMAND, or use the flock of util-linux',
    );
  if (path === undefined || !file) throw usage('give a file and then a command; see holdfast flock --help');
  if (file !== '-c' && file !== '--command') return [path, file, ...args];
  if (args.length !== 1) throw usage(`${file} takes exactly one argument; put the line in quotes`);
  return [path, process.env.SHELL || '/bin/sh', '-c', ...args];
}

/** A script can lock itself only if it is opened for reading: Linux will not run a file that is open for writing. */
function open(path: string, access: number, create: number = O_CREAT): number {
  try {
    return openSync(path, access | create | O_NOCTTY);
  } catch (error) {
    const code = codeOf(error);
    if (code === 'EISDIR' && create) return open(path, access, 0);
    let status: number = FLOCK_STATUS.noInput;
    if (['ENOMEM', 'EMFILE', 'ENFILE'].includes(code)) status = FLOCK_STATUS.system;
    if (['EROFS', 'ENOSPC'].includes(code)) status = FLOCK_STATUS.cannotCreate;
    throw new Exit(status, `cannot open the lock file: ${messageOf(error)}`);
  }
}
