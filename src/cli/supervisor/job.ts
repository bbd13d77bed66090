import { closeSync, constants, openSync } from 'node:fs';
import type { Held } from '../../core/types.ts';
import { Child, type Program } from './child.ts';
import { findFamily, type Member, markOf, send } from './family.ts';
import { Watchdog } from './watchdog.ts';
import { Witness } from './witness.ts';

/** Copies of a signal this close together are one: `timeout` and npm send their own as well as the group's. */
const GATHER_MS = 50;
const POLL_MS = 50;
/** These ask for the whole job to end. The others are the command's own business. */
const ENDING: readonly NodeJS.Signals[] = ['SIGINT', 'SIGQUIT', 'SIGTERM'];

/** A running command and its descendants. */
export interface Job {
  readonly status: Promise<number>;
  /** Whether the job has been asked to end. */
  readonly interrupted: boolean;
  /** Whether it was killed because holdfast was not running when its lease ended. */
  readonly overdue: boolean;
  /** Passes on a signal that holdfast got, unless the command got it too. */
  relay(signal: NodeJS.Signals): void;
  /** Asks every process to end, and resolves when all have. */
  terminate(): Promise<void>;
  kill(): Promise<void>;
  /** Leaves alone whatever still runs. */
  dismiss(): void;
}

/**
 * On a terminal the command stays in our process group, so that reading, Ctrl-C, Ctrl-Z and pipelines work as
 * they would without us. Elsewhere it leads a session of its own, which one system call can stop whole.
 */
export class PosixJob implements Job {
  readonly #id = `${process.pid}_${Math.random().toString(36).slice(2)}`;
  readonly #detached = !hasTerminal();
  readonly #watchdog: Watchdog;
  readonly #child: Child;
  readonly #witness: Witness;
  readonly #gathering = new Map<NodeJS.Signals, Promise<void>>();
  #members: readonly Member[] = [];
  #groupHadTerm = false;
  #killed = false;
  interrupted = false;

  constructor(program: Program, env: NodeJS.ProcessEnv, held: Held) {
    this.#watchdog = new Watchdog(this.#id, held);
    this.#child = new Child(program, { ...env, [markOf(this.#id)]: '1' }, this.#detached);
    this.#watchdog.watch(this.#pids());
    // After the command, so that it cannot hear what the command was too late for.
    this.#witness = new Witness(this.#detached);
  }

  get status(): Promise<number> {
    return this.#child.status;
  }

  get overdue(): boolean {
    return this.#watchdog.overdue;
  }

  relay(signal: NodeJS.Signals): void {
    if (ENDING.includes(signal)) this.interrupted = true;
    if (!this.#gathering.has(signal)) this.#gathering.set(signal, this.#pass(signal));
  }

  async terminate(): Promise<void> {
    await this.#gathering.get('SIGTERM');
    await this.#refresh();
    const spared = this.#groupHadTerm;
    // The command comes first. If its children ended sooner, it could finish without having run its handler.
    const isCommand = ({ pid }: Member): number => Number(pid === this.#child.pid);
    const members = this.#members.toSorted((a, b) => isCommand(b) - isCommand(a));
    for (const { pid, inGroup } of members) if (!(spared && inGroup)) send(pid, 'SIGTERM');
    if (this.#members.length === 0) this.#send('SIGTERM', true);
    while (!this.#killed && (this.#members.length > 0 || this.#child.running)) {
      await sleep(POLL_MS);
      await this.#refresh();
    }
  }

  async kill(): Promise<void> {
    this.#killed = true;
    this.#send('SIGSTOP', true);
    await this.#watchdog.fire();
    // In case somebody has killed the watchdog, or there is no shell to be one.
    await this.#refresh();
    this.#send('SIGKILL', true);
    for (const { pid } of this.#members) send(pid, 'SIGKILL');
  }

  dismiss(): void {
    this.#watchdog.dismiss();
    this.#witness.dismiss();
  }

  async #pass(signal: NodeJS.Signals): Promise<void> {
    // The signal may orphan descendants, so they are looked for while they still have parents.
    await Promise.all([sleep(GATHER_MS), ENDING.includes(signal) && this.#refresh()]);
    const heard = await this.#witness.heard(signal);
    this.#gathering.delete(signal);
    if (!heard) this.#send(signal, ENDING.includes(signal));
    if (signal === 'SIGTERM' && (heard || this.#detached)) this.#groupHadTerm = true;
  }

  #send(signal: NodeJS.Signals, toGroup: boolean): void {
    const { pid, running } = this.#child;
    if (pid && toGroup && this.#detached) send(-pid, signal);
    else if (pid && running) send(pid, signal);
  }

  #pids(): number[] {
    const { pid } = this.#child;
    return pid ? [pid, ...this.#members.map((member) => member.pid)] : [];
  }

  /** Those found are remembered, since a process whose parent dies may have no other sign on it. */
  async #refresh(): Promise<void> {
    this.#members = await findFamily(this.#id, this.#pids());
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
