import { type ChildProcess, spawn } from 'node:child_process';
import { ignore } from '../../util/errors.ts';
import { SIGNALS } from '../signals.ts';
import { helperEnv } from './process-tree.ts';

const ANSWER_TIMEOUT_MS = 1000;

/**
 * Prints the name of each signal that it gets, and answers each input line with an empty one. A trap makes
 * `read` fail.
 */
const SCRIPT = `for name; do trap "echo SIG$name; trapped=1" "$name"; done
trap '' TSTP TTIN TTOU
while :; do
  if read -r _; then echo; elif [ -n "$trapped" ]; then trapped=; else exit; fi
done`;

/**
 * Finds out whether a signal went to holdfast alone or to the command too, which Node does not reveal. It is
 * a shell started in the same way as the command, so it receives the same broadcast signals: those from the
 * terminal, to the process group, or to every process of a service.
 */
export class SignalProbe {
  readonly #detached: boolean;
  readonly #receivedAt = new Map<string, number>();
  readonly #pendingQuestions: (() => void)[] = [];
  #shell: ChildProcess;

  constructor(detached: boolean) {
    this.#detached = detached;
    this.#shell = this.#start();
  }

  /**
   * Whether it has just received this signal. A shell runs its traps before it answers, so no report is
   * missed.
   */
  async received(signal: NodeJS.Signals): Promise<boolean> {
    const askedAt = performance.now();
    if (this.#shell.stdin?.writable) {
      await new Promise<void>((resolve) => {
        this.#pendingQuestions.push(resolve);
        this.#shell.stdin?.write('\n');
        setTimeout(resolve, ANSWER_TIMEOUT_MS);
      });
    }
    const receivedAt = this.#receivedAt.get(signal) ?? -Infinity;
    this.#receivedAt.delete(signal);
    return receivedAt > askedAt - ANSWER_TIMEOUT_MS;
  }

  dispose(): void {
    this.#shell.kill('SIGKILL');
  }

  #start(): ChildProcess {
    const shell = spawn('/bin/sh', ['-c', SCRIPT, 'sh', ...SIGNALS.map((signal) => signal.slice(3))], {
      stdio: ['pipe', 'pipe', 'ignore'],
      detached: this.#detached,
      env: helperEnv(),
    });
    shell.on('error', ignore).stdin?.on('error', ignore);
    shell.stdout?.on('data', (lines: Buffer) => {
      for (const line of lines.toString().split('\n').slice(0, -1)) {
        if (line) this.#receivedAt.set(line, performance.now());
        else this.#pendingQuestions.shift()?.();
      }
    });
    shell.on('exit', (_, signal) => {
      // A signal that came before the traps were set killed the shell, and counts as received.
      if (signal && SIGNALS.includes(signal)) {
        this.#receivedAt.set(signal, performance.now());
        this.#shell = this.#start();
      }
      for (const answer of this.#pendingQuestions.splice(0)) answer();
    });
    return shell;
  }
}
