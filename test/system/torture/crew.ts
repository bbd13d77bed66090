import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import type { Relay } from '../../../src/testing/relay.ts';
import type { FencedCounter } from './counter.ts';
import { type History, machineTime } from './history.ts';

interface Terms {
  url: string;
  leaseMs: number;
  flaw: string | undefined;
  history: History;
  counter: FencedCounter;
}

/** One worker process, and its successors after each kill. */
export class Worker {
  readonly name: string;
  readonly relay: Relay | undefined;
  readonly #terms: Terms;
  #child: ChildProcess;
  #isLeaving = false;

  constructor(name: string, relay: Relay | undefined, terms: Terms) {
    this.name = name;
    this.relay = relay;
    this.#terms = terms;
  }

  async start(seed: number): Promise<void> {
    const { url, leaseMs, flaw, history, counter } = this.#terms;
    const settings = { name: this.name, url: this.relay?.url ?? url, seed, leaseMs, flaw };
    const child = fork(new URL('worker.ts', import.meta.url), [JSON.stringify(settings)], {
      // A worker reports the warnings that matter itself, and a driver's would be repeated at every start.
      execArgv: ['--import', 'tsx', '--no-warnings'],
    });
    this.#child = child;
    this.#isLeaving = false;
    child.on('message', (message) => {
      const { type, name, token, value } = message;
      if (type === 'read counter') child.send(['counter', counter.read(name, token)], () => {});
      else if (type === 'write counter') counter.write(name, token, value);
      else if (type === 'started' || type === 'finished') child.emit(type);
      else history.record(message);
    });
    child.on('exit', (status, signal) => {
      if (this.#isLeaving) return;
      const message = `${this.name} ended with ${signal ?? status}`;
      history.record({ type: 'complaint', rule: 'unhandled error', message, at: machineTime() });
    });
    await Promise.race([once(child, 'started'), once(child, 'exit')]);
  }

  tell(order: string, argument?: number): void {
    this.#child.send([order, argument], () => {});
  }

  signal(signal: NodeJS.Signals): void {
    this.#child.kill(signal);
  }

  /** Resolves when its callers have all returned. */
  finish(): Promise<unknown> {
    this.tell('finish');
    return once(this.#child, 'finished');
  }

  close(): Promise<void> {
    return this.#leave(() => this.tell('close'));
  }

  kill(): Promise<void> {
    return this.#leave(() => this.signal('SIGKILL'));
  }

  async #leave(how: () => void): Promise<void> {
    this.#isLeaving = true;
    if (this.#child.exitCode !== null || this.#child.signalCode !== null) return;
    how();
    await once(this.#child, 'exit');
  }
}
