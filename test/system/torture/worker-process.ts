import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import type { Relay } from '../../../src/testing/relay.ts';
import type { FencedCounter } from './counter.ts';
import type { HealthEntry } from './health.ts';
import { type Entry, machineTime } from './history.ts';
import type { RushLoad } from './rush.ts';
import type { Flaw } from './textbook.ts';

/** What worker.ts is started with. */
export interface WorkerSettings {
  name: string;
  url: string;
  leaseMs: number;
  /** For each port of the servers, the port of the relay in front of it. */
  ports: Record<number, number>;
  /** How far its wall clock may be moved. */
  skewMs: number;
  isRelease1: boolean;
  /** If set, only the operations that need no capability, or one of these, are used. */
  only?: readonly string[];
  rush?: RushLoad;
  flaw?: Flaw;
  /** Callers take only mutexes, and often for about a lease, so that a double grant soon shows as an overlap. */
  seeksOverlap: boolean;
}

const MILESTONES = ['started', 'burst ended', 'finished'] as const;

/** What a worker sends, in batches. */
export type Report =
  | Entry
  | HealthEntry
  | { type: 'read counter'; name: string; token: number }
  | { type: 'write counter'; name: string; token: number; value: number }
  | { type: (typeof MILESTONES)[number] };

/** Where a worker's reports go. */
export interface Recorder {
  record(entry: Entry | HealthEntry): void;
  counter: FencedCounter;
}

/** Controls one worker process, and the one that replaces it after each kill. */
export class WorkerProcess {
  readonly name: string;
  readonly relay: Relay | undefined;
  readonly #settings: WorkerSettings;
  readonly #recorder: Recorder;
  #child: ChildProcess | undefined;
  #started: Promise<void> | undefined;
  #isExitExpected = false;

  constructor(settings: WorkerSettings, relay: Relay | undefined, recorder: Recorder) {
    this.name = settings.name;
    this.relay = relay;
    this.#settings = settings;
    this.#recorder = recorder;
  }

  async start(seed: number): Promise<void> {
    const child = fork(new URL('worker.ts', import.meta.url), [JSON.stringify({ ...this.#settings, seed })], {
      // A worker reports the warnings that matter itself, and a driver's would be repeated at every start.
      execArgv: ['--import', 'tsx', '--no-warnings'],
    });
    this.#child = child;
    this.#isExitExpected = false;
    child.on('message', (reports: Report[]) => this.#receive(child, reports));
    child.on('exit', (status, signal) => {
      if (this.#isExitExpected) return;
      const message = `${this.name} ended with ${signal ?? status}`;
      this.#recorder.record({ type: 'problem', rule: 'unhandled error', message, at: machineTime() });
    });
    this.#started = this.#reaches('started');
    await this.#started;
  }

  /** Resolves when every call of the burst has ended, or the process has. */
  async burst(): Promise<void> {
    await this.#started;
    this.send('burst');
    await this.#reaches('burst ended');
  }

  /** Calls one of the `commands` in worker.ts. */
  send(command: string, argument?: unknown): void {
    this.#child.send([command, argument], () => {});
  }

  signal(signal: NodeJS.Signals): void {
    this.#child.kill(signal);
  }

  /** Resolves when its callers have all returned. */
  finish(): Promise<void> {
    this.send('finish');
    return this.#reaches('finished');
  }

  close(): Promise<void> {
    return this.#end(() => this.send('close'));
  }

  kill(): Promise<void> {
    return this.#end(() => this.signal('SIGKILL'));
  }

  get #isRunning(): boolean {
    return this.#child?.exitCode === null && this.#child.signalCode === null;
  }

  /** Resolves when the process reports this, or ends. */
  async #reaches(milestone: (typeof MILESTONES)[number]): Promise<void> {
    if (!this.#isRunning) return;
    const done = new AbortController();
    await Promise.race([milestone, 'exit'].map((event) => once(this.#child, event, done)));
    done.abort();
  }

  #receive(child: ChildProcess, reports: Report[]): void {
    const { record, counter } = this.#recorder;
    const values: number[] = [];
    for (const report of reports) {
      if (report.type === 'read counter') values.push(counter.read(report.name, report.token));
      else if (report.type === 'write counter') counter.write(report.name, report.token, report.value);
      else if (MILESTONES.some((type) => type === report.type)) child.emit(report.type);
      else record(report as Entry);
    }
    if (values.length > 0) child.send(['counterValues', values], () => {});
  }

  async #end(how: () => void): Promise<void> {
    this.#isExitExpected = true;
    if (!this.#isRunning) return;
    how();
    await once(this.#child, 'exit');
  }
}
