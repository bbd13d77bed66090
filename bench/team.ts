import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';
import type { Entrant } from './entrants.ts';
import { settings } from './settings.ts';
import type { Assignment, Tasks } from './worker/main.ts';

const here = (path: string) => fileURLToPath(new URL(path, import.meta.url));

export const PROFILES = here('.cache/profiles');
/** As deep as the workers' sources, so that their paths to dist/ hold. */
const SCRIPT = here('.cache/worker.js');

/** What a user's shell may have set that would slow Node down. */
export const cleanEnv = { ...process.env, NODE_OPTIONS: undefined, NODE_EXTRA_CA_CERTS: undefined };

/** Workers run as plain JavaScript: a TypeScript loader would add its own cost to all that they import. */
export function compileWorker(): void {
  buildSync({
    entryPoints: [here('worker/main.ts')],
    outfile: SCRIPT,
    bundle: true,
    format: 'esm',
    platform: 'node',
    packages: 'external',
    external: ['../../dist/*'],
  });
}

export class Worker {
  readonly #child: ChildProcess;
  readonly #exited: Promise<unknown>;
  readonly #gone = new AbortController();

  constructor(assignment: Assignment, nodeFlags: string[]) {
    const execArgv = ['--expose-gc', ...nodeFlags];
    this.#child = fork(SCRIPT, [JSON.stringify(assignment)], { execArgv, env: cleanEnv });
    this.#exited = once(this.#child, 'exit').then(([code, signal]) =>
      this.#gone.abort(new Error(`A process of ${assignment.library} ended with ${signal ?? code}`)),
    );
  }

  /** The next answer. The first says that the library is open. */
  async answer() {
    const [{ output }] = await once(this.#child, 'message', { signal: this.#gone.signal });
    return output;
  }

  run<Task extends keyof Tasks>(
    task: Task,
    ...[input]: Parameters<Tasks[Task]>
  ): Promise<Awaited<ReturnType<Tasks[Task]>>> {
    this.#child.send({ task, input });
    return this.answer();
  }

  async stop(): Promise<void> {
    if (this.#child.connected) this.#child.disconnect();
    await this.#exited;
  }
}

let teams = 0;

/** The processes of one entrant. They share a lock name that no other team uses. */
export class Team implements AsyncDisposable {
  readonly entrant: Entrant;
  readonly workers: Worker[];

  private constructor(entrant: Entrant, workers: Worker[]) {
    this.entrant = entrant;
    this.workers = workers;
  }

  /** `purpose` names the CPU profiles. */
  static async start(entrant: Entrant, url: string, size: number, purpose: string): Promise<Team> {
    const assignment = { library: entrant.library, ...entrant.tuning, url, name: `bench-${++teams}` };
    const profiled = settings.cpuProf && entrant.library === 'holdfast';
    const workers = Array.from({ length: size }, (_, index) => {
      const file = `${purpose}-${index + 1}.cpuprofile`;
      const flags = ['--cpu-prof', `--cpu-prof-dir=${PROFILES}`, `--cpu-prof-name=${file}`];
      return new Worker(assignment, profiled ? flags : []);
    });
    await Promise.all(workers.map((worker) => worker.answer()));
    return new Team(entrant, workers);
  }

  /** Has every process run the task at once. */
  run<Task extends keyof Tasks>(task: Task, ...input: Parameters<Tasks[Task]>) {
    return Promise.all(this.workers.map((worker) => worker.run(task, ...input)));
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.workers.map((worker) => worker.stop()));
  }
}
