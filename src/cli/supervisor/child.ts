import { type ChildProcess, spawn } from 'node:child_process';
import { messageOf } from '../../util/errors.ts';
import { quote } from '../../util/text.ts';
import { Exit, STATUS, statusOfSignal } from '../exit.ts';

/** What to run. With `shell`, `file` is a line for the system's shell. */
export interface Program {
  readonly file: string;
  readonly args: readonly string[];
  readonly shell?: boolean;
}

/** The command, with our stdin, stdout and stderr. */
export class Child {
  /** Absent if it could not start. */
  readonly pid: number | undefined;
  /** Resolves with its exit status as a shell reports it. Rejects with an `Exit` if it could not start. */
  readonly status: Promise<number>;
  #process: ChildProcess | undefined;

  constructor({ file, args, shell }: Program, env: NodeJS.ProcessEnv, detached: boolean) {
    // Node opens stderr on first use, which makes a pipe non-blocking for all who share it. Spawning undoes that.
    void process.stderr;
    this.status = new Promise<number>((resolve, reject) => {
      this.#process = spawn(file, args, { stdio: 'inherit', env, shell, detached })
        .on('error', reject)
        .on('exit', (code, signal) => resolve(signal ? statusOfSignal(signal) : (code ?? STATUS.internal)));
    }).catch((error: NodeJS.ErrnoException) => {
      throw cannotStart(file, error);
    });
    this.pid = this.#process?.pid;
  }

  get running(): boolean {
    return this.pid !== undefined && this.#process?.exitCode === null && this.#process.signalCode === null;
  }
}

function cannotStart(file: string, error: NodeJS.ErrnoException): Exit {
  if (error.code === 'ENOENT') {
    const hint = /\s/.test(file) ? '; for a line of shell, use -c' : '';
    return new Exit(STATUS.notFound, `cannot run ${quote(file)}: not found${hint}`);
  }
  const reason = error.code === 'EACCES' ? 'permission denied' : messageOf(error);
  return new Exit(STATUS.cannotRun, `cannot run ${quote(file)}: ${reason}`);
}
