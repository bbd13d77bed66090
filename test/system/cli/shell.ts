import assert from 'node:assert/strict';
import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import { readFileSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { after } from 'node:test';
import { bundleCommand } from '../../../scripts/bundle.js';
import { root } from '../../../scripts/project.js';
import { connect, type Locks, type Options } from '../../../src/index.ts';
import { tempFolder, until } from '../../support/servers/process.ts';

/** Where the command is installed for this test file. */
export const bin = tempFolder('bin');
for (const name of ['node_modules', 'package.json']) symlinkSync(join(root, name), join(bin, name));
symlinkSync('cli.cjs', join(bin, 'holdfast'));
symlinkSync(process.execPath, join(bin, 'node'));
await bundleCommand(bin);

const cleanUps: (() => unknown)[] = [];
after(() => Promise.all(cleanUps.map((cleanUp) => cleanUp())));

/** Cases spend their time waiting on processes, so a few can share the machine. */
export const SIDE_BY_SIDE = { concurrency: 4, timeout: 240_000 };

/** A line of shell for a command that says `ready`, and ends well when it is sent a line. */
export const PAUSE = 'echo ready; read -r _';

/** A process in a session of its own. */
export class Run {
  stdout = '';
  stderr = '';
  readonly child: ChildProcessWithoutNullStreams;
  /** Resolves when it has ended, and so has every descendant that shared its output. */
  readonly done: Promise<{ status: number | string; stdout: string; stderr: string }>;
  readonly #news = new EventEmitter();
  #isDone = false;

  constructor(file: string, args: string[], cwd: string, env: NodeJS.ProcessEnv) {
    this.child = spawn(file, args, { cwd, env, detached: true });
    this.child.stdin.on('error', () => {});
    for (const stream of ['stdout', 'stderr'] as const) {
      this.child[stream].setEncoding('utf8').on('data', (text) => {
        this[stream] += text;
        this.#news.emit('news');
      });
    }
    this.done = once(this.child, 'close').then(([code, signal]) => {
      this.#isDone = true;
      this.#news.emit('news');
      return { status: code ?? signal, stdout: this.stdout, stderr: this.stderr };
    });
    cleanUps.push(() => this.child.kill('SIGKILL'));
  }

  async prints(pattern: RegExp, stream: 'stdout' | 'stderr' = 'stdout'): Promise<RegExpExecArray> {
    for (;;) {
      const match = pattern.exec(this[stream]);
      if (match) return match;
      assert.ok(!this.#isDone, `It ended without printing ${pattern}:\n${this.stdout}${this.stderr}`);
      await once(this.#news, 'news');
    }
  }

  type(text: string): void {
    this.child.stdin.write(text);
  }

  /** Lets a `PAUSE` end, and checks that all went well. */
  async resume(): Promise<void> {
    this.type('\n');
    const { status, stderr } = await this.done;
    assert.equal(status, 0, stderr);
  }
}

/** A user with an empty folder, and with `holdfast` on the path. Locks are in files there unless `url` is given. */
export class Shell {
  readonly folder = tempFolder('shell');
  readonly url: string;
  readonly env: NodeJS.ProcessEnv;

  constructor({ url, lease }: { url?: string; lease?: true } = {}) {
    this.url = url ?? `file://${this.folder}/locks${lease ? '?engine=lease' : ''}`;
    const PATH = `${bin}:${process.env.PATH}`;
    this.env = { PATH, HOME: this.folder, SHELL: '/bin/sh', TERM: 'xterm', HOLDFAST_URL: this.url };
  }

  /** Starts holdfast with `words`, split at spaces, and then with `rest` as they are. */
  start(words: string, ...rest: string[]): Run {
    return new Run(
      join(bin, 'holdfast'),
      [...words.split(' ').filter(Boolean), ...rest],
      this.folder,
      this.env,
    );
  }

  run(words: string, ...rest: string[]): Run['done'] {
    return this.start(words, ...rest).done;
  }

  /** Runs holdfast, which must succeed, and returns its stdout. */
  async output(words: string, ...rest: string[]): Promise<string> {
    const { status, stdout, stderr } = await this.run(words, ...rest);
    assert.equal(status, 0, stderr + stdout);
    return stdout;
  }

  /** Runs holdfast, which must fail with this status and one line on stderr. */
  async fails(status: number, message: RegExp, words: string, ...rest: string[]): Promise<void> {
    const ended = await this.run(words, ...rest);
    assert.match(ended.stderr, /^holdfast: .*\n$/);
    assert.match(ended.stderr, message);
    assert.deepEqual([ended.status, ended.stdout], [status, '']);
  }

  /** Starts a `holdfast run` that keeps its lock until `resume()`. */
  async hold(words: string, ...rest: string[]): Promise<Run> {
    const holder = this.start(`run ${words}`, ...rest, '-c', PAUSE);
    await holder.prints(/ready/);
    return holder;
  }

  script(line: string): Run {
    return new Run('/bin/sh', ['-c', line], this.folder, this.env);
  }

  /** Runs a line of shell on a real pseudo-terminal, whose screen is `stdout` and whose keyboard is `type`. */
  terminal(line: string, columns = 100): Run {
    const sized = `stty cols ${columns} rows 24; ${line}`;
    return new Run('script', ['--quiet', '--return', '--command', sized, '/dev/null'], this.folder, this.env);
  }

  async connect(options?: Options): Promise<Locks> {
    const locks = await connect(this.url, options);
    cleanUps.push(() => locks.close());
    return locks;
  }
}

export function queued(locks: Locks, name: string, waiters = 1): Promise<unknown> {
  return until(`waiters for ${name}`, async () => (await locks.inspect(name)).waiters === waiters);
}

const SIGKILL_BIT = 1n << 8n;

/** Whether a process could still do work: it is not gone, dead or frozen, and has no SIGKILL pending. */
export function isAtWork(pid: number | string): boolean {
  try {
    const status = readFileSync(`/proc/${pid}/status`, 'utf8');
    const pending = BigInt(`0x${/^ShdPnd:\s(\w+)/m.exec(status)[1]}`);
    return !/^State:\s[ZXT]/m.test(status) && (pending & SIGKILL_BIT) === 0n;
  } catch {
    return false;
  }
}
