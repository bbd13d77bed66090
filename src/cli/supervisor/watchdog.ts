import { type ChildProcess, spawn } from 'node:child_process';
import type { Held } from '../../core/types.ts';
import { Clock } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import { helperEnv, PROCESS_TREE_SCRIPT, send } from './process-tree.ts';

/** What supervision needs of a hold, or of several. */
export type Supervised = Pick<Held, 'name' | 'signal' | 'expires' | 'isHeld'>;

/** SIGKILL is sent up to this long before a lease ends, so that it has time to take effect. */
export const KILL_RESERVE_MS = 500;

/**
 * Takes the run's id and a time in seconds, and reads lines of pids, the command's first. When its input ends
 * or the time is up, it kills the process tree. It stops every process first, because a running one may fork
 * and a killed one's children are reparented. `freeze` uses only built-ins, so on Linux work stops before any
 * program has to be started. The timer starts before the first line, which a suspended holdfast may never send.
 */
const SCRIPT = `trap '' HUP INT QUIT TERM USR1 USR2 ALRM
${PROCESS_TREE_SCRIPT}
freeze() {
  for pid; do
    kill -s STOP "$pid"
    for task in /proc/"$pid"/task/*; do children=; read -r children <"$task/children"; freeze $children; done
  done
}
finish() {
  [ "$1" = none ] || { kill -s STOP -- "-$1"; freeze "$@"; }
  frozen=
  for _ in 1 2 3 4 5 6 7 8; do
    found=$(process_tree "$id" "$@" $frozen | cut -d ' ' -f 1 | sort)
    [ "$found" = "$frozen" ] && break
    frozen=$found
    kill -s STOP $frozen
  done
  [ "$1" = none ] || kill -s KILL -- "-$1" "$@"
  kill -s KILL $frozen
  kill -s KILL 0
}
id=$1
pids=none
trap 'finish $pids' VTALRM
[ -z "$2" ] || { sleep "$2" && kill -s VTALRM $$; } &
while read -r line; do [ -z "$line" ] || pids=$line; done
finish $pids`;

/**
 * A shell that kills the command and its descendants when holdfast cannot: because it has died, or because it
 * is stopped and the lease is about to end. It has a session of its own, so the terminal's signals miss it.
 */
export class Watchdog {
  readonly #id: string;
  readonly #held: Supervised;
  readonly #clock = new Clock();
  #pids: readonly number[] = [];
  #deadline = Infinity;
  #cancelTimer = ignore;
  #shell: ChildProcess;

  /** Start it before the command, so that the command is never unwatched. */
  constructor(id: string, held: Supervised) {
    this.#id = id;
    this.#held = held;
    this.#shell = this.#start();
    this.#followLease();
  }

  /** Whether the watchdog's deadline has passed. */
  get overdue(): boolean {
    return this.#clock.now() >= this.#deadline;
  }

  /** `pids` are the command and then any known descendants. */
  watch(pids: readonly number[]): void {
    this.#pids = pids;
    if (this.#shell.stdin?.writable) this.#shell.stdin.write(`${pids.join(' ')}\n`);
  }

  /** Kills the process tree now. Resolves when that is done, or at once if the shell has gone. */
  async fire(): Promise<void> {
    this.#cancelTimer();
    const shell = this.#shell;
    if (!isRunning(shell)) return;
    shell.stdin?.end();
    await new Promise((resolve) => shell.once('exit', resolve));
  }

  dispose(): void {
    this.#cancelTimer();
    dispose(this.#shell);
  }

  #remainingMs(): number {
    return (this.#held.expires?.getTime() ?? Infinity) - Date.now();
  }

  #start(): ChildProcess {
    const remainingMs = this.#remainingMs();
    // Inside the margin, so that a holdfast that is running has sent SIGTERM first.
    const delayMs = Math.max(0, remainingMs - Math.min(remainingMs / 20, KILL_RESERVE_MS));
    this.#deadline = this.#clock.now() + delayMs;
    const seconds = delayMs < Infinity ? (delayMs / 1000).toFixed(3) : '';
    const shell = spawn('/bin/sh', ['-c', SCRIPT, 'sh', this.#id, seconds], {
      stdio: ['pipe', 'ignore', 'ignore'],
      detached: true,
      env: helperEnv(),
    });
    shell.on('error', ignore).stdin?.on('error', ignore);
    return shell;
  }

  /**
   * A shell's timer cannot be moved, so each renewal gets a new shell. Checks get more frequent near the
   * deadline.
   */
  #followLease(): void {
    if (this.#deadline === Infinity) return;
    const leftMs = (): number => this.#deadline - this.#clock.now();
    this.#cancelTimer = this.#clock.after(leftMs() / 8, () => {
      if (this.overdue || !this.#held.isHeld()) return;
      if (this.#remainingMs() * 0.9 > leftMs()) {
        const previous = this.#shell;
        this.#shell = this.#start();
        this.watch(this.#pids);
        dispose(previous);
      }
      this.#followLease();
    });
  }
}

function isRunning(shell: ChildProcess): shell is ChildProcess & { pid: number } {
  return shell.pid !== undefined && shell.exitCode === null && shell.signalCode === null;
}

function dispose(shell: ChildProcess): void {
  if (isRunning(shell)) send(-shell.pid, 'SIGKILL');
}
