import { execFile } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { findBatchFile, startBatchFile, systemProgram } from './batch-file.ts';
import { Child, type Program } from './child.ts';
import type { Job } from './job.ts';
import type { JobObject } from './job-object.ts';
import { send } from './process-tree.ts';

const POLL_MS = 50;
/** A process that has raised its privileges cannot be killed. */
const MOST_KILL_ROUNDS = 40;

/** Windows has no signals to forward: the console notifies every process, and a process can only be killed. */
export class WindowsJob implements Job {
  readonly interrupted = false;
  readonly overdue = false;
  readonly #jobObject: JobObject | undefined;
  readonly #child: Child;

  constructor(program: Program, env: NodeJS.ProcessEnv, jobObject: JobObject | undefined) {
    const batchFile = program.shell ? undefined : findBatchFile(program.file);
    this.#child = batchFile ? startBatchFile(batchFile, program.args, env) : new Child(program, env, false);
    this.#jobObject = jobObject;
    jobObject?.setKillOnExit(true);
  }

  get status(): Promise<number> {
    return this.#child.status;
  }

  forward(): void {}

  terminate(): Promise<void> {
    return this.kill();
  }

  async kill(): Promise<void> {
    if (!this.#jobObject) return this.#killByParent();
    // A process may start another before it is killed.
    for (let round = 0; round < MOST_KILL_ROUNDS; round++) {
      const pids = this.#jobObject.descendants();
      if (pids.length === 0) return;
      for (const pid of pids) send(pid, 'SIGKILL');
      await sleep(POLL_MS);
    }
  }

  dispose(): void {
    this.#jobObject?.setKillOnExit(false);
  }

  /** Misses a descendant whose parent has ended. */
  async #killByParent(): Promise<void> {
    const { pid, running } = this.#child;
    if (!pid || !running) return;
    await new Promise((done) =>
      execFile(systemProgram('taskkill.exe'), ['/pid', String(pid), '/t', '/f'], done),
    );
    if (this.#child.running) send(pid, 'SIGKILL');
  }
}
