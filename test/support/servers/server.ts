import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { afterExit, type User, until } from './process.ts';

export interface Launch {
  url: string;
  port: number;
  folder: string;
  command: string[];
  /** Returns something truthy once the server is fit for use. */
  ready(): unknown;
  env?: Record<string, string>;
  user?: User;
  stopSignal?: NodeJS.Signals;
  killSignal?: NodeJS.Signals;
}

/** A throwaway server. It does not keep the test process alive, and never outlives it. */
export class Server implements AsyncDisposable {
  readonly url: string;
  readonly port: number;
  readonly folder: string;
  readonly #launch: Launch;
  #child: ChildProcess | undefined;

  constructor(launch: Launch) {
    this.url = launch.url;
    this.port = launch.port;
    this.folder = launch.folder;
    this.#launch = launch;
  }

  get running(): boolean {
    return this.#child !== undefined;
  }

  get pid(): number {
    if (!this.#child?.pid) throw new Error(`The server on port ${this.port} is not running`);
    return this.#child.pid;
  }

  /** Everything that the server has printed. */
  log(): string {
    return readFileSync(join(this.folder, 'server.log'), 'utf8');
  }

  /** Starts the server, always on the same port and data, and waits until it answers. */
  async start(): Promise<this> {
    const { command, ready } = this.#launch;
    const exited = this.#child ? undefined : this.#spawn();
    try {
      await until('an answer', ready, exited);
      return this;
    } catch (cause) {
      await this.kill();
      throw new Error(`${basename(command[0])} did not start:\n${this.log().slice(-3000)}`, { cause });
    }
  }

  /** Shuts down in good order. The data stays for `start()`. */
  stop(): Promise<void> {
    return this.#end(this.#launch.stopSignal ?? 'SIGTERM');
  }

  /** Crashes the server. The data stays for `start()`. */
  kill(): Promise<void> {
    return this.#end(this.#launch.killSignal ?? 'SIGKILL');
  }

  async restart(): Promise<void> {
    await this.stop();
    await this.start();
  }

  /** Freezes the main process: connections stay open and nothing answers. */
  pause(): void {
    process.kill(this.pid, 'SIGSTOP');
  }

  resume(): void {
    process.kill(this.pid, 'SIGCONT');
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.kill();
  }

  #spawn(): AbortSignal {
    const { command, env, user, killSignal = 'SIGKILL' } = this.#launch;
    const log = openSync(join(this.folder, 'server.log'), 'a');
    const child = spawn(command[0], command.slice(1), {
      cwd: this.folder,
      env: { PATH: process.env.PATH, HOME: this.folder, LC_ALL: 'C', ...env },
      stdio: ['ignore', log, log],
      detached: true,
      ...user,
    });
    closeSync(log);
    child.unref();
    this.#child = child;

    const guard = afterExit('kill -s "$1" "$2"; kill -s CONT "$2"', killSignal.slice(3), String(child.pid));
    const exited = new AbortController();
    const onExit = (why: unknown) => {
      this.#child = undefined;
      guard.callOff();
      exited.abort(why);
    };
    child
      .once('error', onExit)
      .once('exit', (code, signal) => onExit(new Error(`Ended by ${signal ?? code}`)));
    return exited.signal;
  }

  async #end(signal: NodeJS.Signals): Promise<void> {
    const child = this.#child;
    if (!child) return;
    const impatience = setTimeout(() => child.kill('SIGKILL'), 20_000);
    child.kill(signal);
    child.kill('SIGCONT');
    await once(child, 'exit');
    clearTimeout(impatience);
  }
}

/** Servers that belong together, behind one URL. */
export function group<S extends Server>(url: string, nodes: S[]) {
  // Nobody needs the data afterwards, and members that stop politely wait for each other.
  const stop = async () => void (await Promise.all(nodes.map((node) => node.kill())));
  return { url, nodes, stop, [Symbol.asyncDispose]: stop };
}

/**
 * The server for a back end's suite: the user's own if HOLDFAST_TEST_<BACKEND>_URL names one, else a throwaway.
 * Only a throwaway comes with `server`, so register the tests that control it under `if (server)`.
 */
export async function serverFor<S extends { url: string }>(
  backend: string,
  start: () => Promise<S>,
): Promise<{ url: string; server?: S }> {
  const url = process.env[`HOLDFAST_TEST_${backend.toUpperCase()}_URL`];
  if (url) return { url };
  const server = await start();
  return { url: server.url, server };
}
