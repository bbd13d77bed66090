// This folder is a project that has holdfast installed. It runs on Node 22 for Windows, there or under Wine.
import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { TestContext } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { connect } from 'holdfast';
import type { Request } from './worker.ts';

/** A new folder, whose name needs escaping in a URL and quoting in a shell, and a client with its locks in there. */
export async function newFolder(t: TestContext, engine: 'session' | 'lease' = 'session') {
  const dir = mkdtempSync(join(tmpdir(), 'holdfast é & '));
  const url = `${pathToFileURL(dir)}?engine=${engine}`;
  const locks = await connect(url);
  t.after(() => locks.close());
  return { dir, url, locks };
}

/** Another process. */
export class Worker {
  readonly #child: ChildProcess = fork(new URL('worker.ts', import.meta.url), {
    execArgv: ['--no-warnings'],
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
  });

  /** Takes one request at a time. */
  async ask(request: Request): Promise<void> {
    this.#child.send(request);
    const [{ error }] = await once(this.#child, 'message');
    if (error) throw new Error(`in the worker: ${error}`);
  }

  async kill(): Promise<void> {
    if (this.#child.kill()) await once(this.#child, 'exit');
  }
}

export async function until(isDone: () => boolean | Promise<boolean>): Promise<void> {
  const deadline = AbortSignal.timeout(60_000);
  while (!(await isDone())) await sleep(20, undefined, { signal: deadline });
}
