import { type ChildProcess, fork } from 'node:child_process';
import { LockError } from '../../core/errors.ts';
import { callerFile } from '../../util/caller.ts';
import { ignore } from '../../util/errors.ts';
import type { Commands, Reply } from './worker.ts';

const LOADER_FLAG = /^(--import|--require|-r|--(experimental-)?loader)(=|$)/;

/** A second process. Starting one is costly, so one that survives its case is kept for the next. */
export class Peer {
  static readonly #idle: Peer[] = [];

  /** Resolves with the exit status, or the signal that ended it. */
  readonly exited: Promise<number | string | null>;
  readonly #child: ChildProcess;
  readonly #calls = new Map<number, (reply: Reply) => void>();
  #lastId = 0;

  private constructor() {
    this.#child = fork(callerFile().replace(/peer(\.\w+)$/, 'worker-main$1'), {
      execArgv: loaderFlags(),
      stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
      serialization: 'advanced',
    });
    this.#child.on('message', (reply: Reply) => this.#calls.get(reply.id)?.(reply));
    this.exited = new Promise((resolve) => {
      this.#child.on('close', (status, signal) => resolve(status ?? signal));
    });
    this.#child.unref();
    // Bun's channel has no `unref`.
    this.#child.channel?.unref?.();
  }

  static take(): Peer {
    return Peer.#idle.pop() ?? new Peer();
  }

  get isRunning(): boolean {
    return this.#child.exitCode === null && this.#child.signalCode === null;
  }

  async call<C extends keyof Commands>(
    command: C,
    ...args: Parameters<Commands[C]>
  ): Promise<Awaited<ReturnType<Commands[C]>>> {
    const id = ++this.#lastId;
    const { value, error } = await new Promise<Reply>((resolve) => {
      this.#calls.set(id, resolve);
      this.exited.then((how) => resolve({ id, error: `it ended with ${how}` }));
      this.#child.send({ id, command, args }, ignore);
    });
    this.#calls.delete(id);
    if (typeof error === 'string') throw new Error(`${command} failed in the other process: ${error}`);
    if (error) throw new LockError(error.code, error.message);
    return value as Awaited<ReturnType<Commands[C]>>;
  }

  signal(signal: 'SIGKILL' | 'SIGSTOP' | 'SIGCONT'): void {
    // Deno's `child.kill` sends only the first signal.
    if (this.isRunning && this.#child.pid) process.kill(this.#child.pid, signal);
  }

  async giveBack(): Promise<void> {
    if (!this.isRunning) return;
    this.#child.ref();
    await this.call('close').finally(() => this.#child.unref());
    Peer.#idle.push(this);
  }
}

/** What this process needed in order to load TypeScript, without the flags of its test runner. */
function loaderFlags(): string[] {
  return process.execArgv.flatMap((flag, at, all) => {
    if (!LOADER_FLAG.test(flag)) return [];
    return flag.includes('=') ? flag : all.slice(at, at + 2);
  });
}
