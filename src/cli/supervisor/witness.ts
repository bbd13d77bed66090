import { type ChildProcess, spawn } from 'node:child_process';
import { ignore } from '../../util/errors.ts';
import { SIGNALS } from '../signals.ts';
import { helperEnv } from './family.ts';

const PATIENCE_MS = 1000;

/** Names each signal that it gets, and answers each line with an empty one. A trap makes `read` fail. */
const SCRIPT = `for name; do trap "echo SIG$name; trapped=1" "$name"; done
trap '' TSTP TTIN TTOU
while :; do
  if read -r _; then echo; elif [ -n "$trapped" ]; then trapped=; else exit; fi
done`;

/**
 * Tells a signal that was sent to holdfast alone from one that the command got too, which Node cannot.
 * It is a shell that stands where the command stands, and so gets whatever is sent to them all: by the terminal,
 * to the process group, or to every process of a service.
 */
export class Witness {
  readonly #detached: boolean;
  readonly #heardAt = new Map<string, number>();
  readonly #asking: (() => void)[] = [];
  #shell: ChildProcess;

  constructor(detached: boolean) {
    this.#detached = detached;
    this.#shell = this.#start();
  }

  /** Whether it has just had this signal. A shell runs its traps before it answers, so no report is missed. */
  async heard(signal: NodeJS.Signals): Promise<boolean> {
    const askedAt = performance.now();
    if (this.#shell.stdin?.writable) {
      await new Promise<void>((resolve) => {
        this.#asking.push(resolve);
        this.#shell.stdin?.write('\n');
        setTimeout(resolve, PATIENCE_MS);
      });
    }
    const heardAt = this.#heardAt.get(signal) ?? -Infinity;
    this.#heardAt.delete(signal);
    return heardAt > askedAt - PATIENCE_MS;
  }

  dismiss(): void {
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
        if (line) this.#heardAt.set(line, performance.now());
        else this.#asking.shift()?.();
      }
    });
    shell.on('exit', (_, signal) => {
      // A signal that came before the traps were set is still one that it heard.
      if (signal && SIGNALS.includes(signal)) {
        this.#heardAt.set(signal, performance.now());
        this.#shell = this.#start();
      }
      for (const answer of this.#asking.splice(0)) answer();
    });
    return shell;
  }
}
