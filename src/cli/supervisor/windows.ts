import { execFile } from 'node:child_process';
import { Child, type Program } from './child.ts';
import type { Job } from './job.ts';

/** Windows has no signals to forward: the console notifies every process, and a process can only be killed. */
export class WindowsJob implements Job {
  readonly interrupted = false;
  readonly overdue = false;
  readonly #child: Child;

  constructor(program: Program, env: NodeJS.ProcessEnv) {
    this.#child = new Child(program, env, false);
  }

  get status(): Promise<number> {
    return this.#child.status;
  }

  forward(): void {}

  terminate(): Promise<void> {
    return this.kill();
  }

  async kill(): Promise<void> {
    const { pid, running } = this.#child;
    if (running) await new Promise((done) => execFile('taskkill', ['/pid', String(pid), '/t', '/f'], done));
  }

  dispose(): void {}
}
