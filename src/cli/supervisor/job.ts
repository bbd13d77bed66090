import { closeSync, constants, openSync } from 'node:fs';
import { Child, type Program } from './child.ts';
import { findProcessTree, markerVariable, send, type TreeProcess } from './process-tree.ts';
import { SignalProbe } from './signal-probe.ts';
import { type Supervised, Watchdog } from './watchdog.ts';

/** Repeats of a signal within this time count as one: `timeout` and npm signal both us and our group. */
const SIGNAL_WINDOW_MS = 50;
const POLL_MS = 50;
/** These ask the whole process tree to end. Other signals go to the command alone. */
const TERMINATING: readonly NodeJS.Signals[] = ['SIGINT', 'SIGQUIT', 'SIGTERM'];

/** A running command and its descendants. */
export interface Job {
  readonly status: Promise<number>;
  /** Whether the job has been asked to end. */
  readonly interrupted: boolean;
  /** Whether it was killed because holdfast was suspended when its lease ended. */
  readonly overdue: boolean;
  /** Passes on a signal that holdfast got, unless the command got it too. */
  forward(signal: NodeJS.Signals): void;
  /** Asks every process to end, and resolves when all have. */
  terminate(): Promise<void>;
  kill(): Promise<void>;
  /** Stops supervising, and leaves any remaining processes running. */
  dispose(): void;
}

/**
 * On a terminal the command stays in our process group, so that reading, Ctrl-C, Ctrl-Z and pipelines work as
 * they would without us. Elsewhere it leads a session of its own, so that one system call can stop all of it.
 */
export class PosixJob implements Job {
  readonly #id = `${process.pid}_${Math.random().toString(36).slice(2)}`;
  readonly #detached = !hasTerminal();
  readonly #watchdog: Watchdog;
  readonly #child: Child;
  readonly #probe: SignalProbe;
  readonly #forwarding = new Map<NodeJS.Signals, Promise<void>>();
  #processes: readonly TreeProcess[] = [];
  #groupHadTerm = false;
  #killed = false;
  interrupted = false;

  constructor(program: Program, env: NodeJS.ProcessEnv, held: Supervised) {
    this.#watchdog = new Watchdog(this.#id, held);
    this.#child = new Child(program, { ...env, [markerVariable(this.#id)]: '1' }, this.#detached);
    this.#watchdog.watch(this.#pids());
    // Started after the command, so that it never reports a signal that came before the command existed.
    this.#probe = new SignalProbe(this.#detached);
  }

  get status(): Promise<number> {
    return this.#child.status;
  }

  get overdue(): boolean {
    return this.#watchdog.overdue;
  }

  forward(signal: NodeJS.Signals): void {
    if (TERMINATING.includes(signal)) this.interrupted = true;
    if (!this.#forwarding.has(signal)) this.#forwarding.set(signal, this.#forwardOnce(signal));
  }

  async terminate(): Promise<void> {
    await this.#forwarding.get('SIGTERM');
    await this.#refresh();
    const spared = this.#groupHadTerm;
    // The command comes first. If its children ended sooner, it could finish without having run its handler.
    const isCommand = ({ pid }: TreeProcess): number => Number(pid === this.#child.pid);
    const processes = this.#processes.toSorted((a, b) => isCommand(b) - isCommand(a));
    for (const { pid, inGroup } of processes) if (!(spared && inGroup)) send(pid, 'SIGTERM');
    if (this.#processes.length === 0) this.#send('SIGTERM', true);
    while (!this.#killed && (this.#processes.length > 0 || this.#child.running)) {
      await sleep(POLL_MS);
      await this.#refresh();
    }
  }

  async kill(): Promise<void> {
    this.#killed = true;
    this.#send('SIGSTOP', true);
    await this.#watchdog.fire();
    // In case somebody has killed the watchdog, or there is no shell to run it.
    await this.#refresh();
    this.#send('SIGKILL', true);
    for (const { pid } of this.#processes) send(pid, 'SIGKILL');
  }

  dispose(): void {
    this.#watchdog.dispose();
    this.#probe.dispose();
  }

  async #forwardOnce(signal: NodeJS.Signals): Promise<void> {
    // The signal may orphan descendants, so they are looked for while they still have parents.
    await Promise.all([sleep(SIGNAL_WINDOW_MS), TERMINATING.includes(signal) && this.#refresh()]);
    const commandHasIt = await this.#probe.received(signal);
    this.#forwarding.delete(signal);
    if (!commandHasIt) this.#send(signal, TERMINATING.includes(signal));
    if (signal === 'SIGTERM' && (commandHasIt || this.#detached)) this.#groupHadTerm = true;
  }

  #send(signal: NodeJS.Signals, toGroup: boolean): void {
    const { pid, running } = this.#child;
    if (pid && toGroup && this.#detached) send(-pid, signal);
    else if (pid && running) send(pid, signal);
  }

  #pids(): number[] {
    const { pid } = this.#child;
    return pid ? [pid, ...this.#processes.map((each) => each.pid)] : [];
  }

  /** Remembers what it finds, because a process whose parent dies may not be recognisable later. */
  async #refresh(): Promise<void> {
    this.#processes = await findProcessTree(this.#id, this.#pids());
    this.#watchdog.watch(this.#pids());
  }
}

function hasTerminal(): boolean {
  try {
    closeSync(openSync('/dev/tty', constants.O_RDONLY | constants.O_NONBLOCK));
    return true;
  } catch {
    return false;
  }
}

function sleep(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}
