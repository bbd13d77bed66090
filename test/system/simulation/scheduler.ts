import { whenSettled } from './settle.ts';

/** Something that can be stopped for a while, or for good. */
export interface Actor {
  stoppedUntil: number;
}

interface Task {
  at: number;
  run: (() => void) | undefined;
  actor: Actor | undefined;
}

/** Virtual time. Tasks run in order of time and then of arrival, each after the ticks and promises of the last. */
export class Scheduler {
  now = 0;
  tasksRun = 0;
  /** Latest first. */
  readonly #tasks: Task[] = [];

  after(delayMs: number, run: () => void, actor?: Actor): () => void {
    return this.at(this.now + delayMs, run, actor);
  }

  at(timeMs: number, run: () => void, actor?: Actor): () => void {
    const task = { at: Math.max(timeMs, this.now), run, actor };
    this.#insert(task);
    return () => {
      task.run = undefined;
    };
  }

  /** Lets an actor that was stopped for good go on. */
  revive(actor: Actor): void {
    actor.stoppedUntil = 0;
    const parked = this.#tasks.filter((task) => task.actor === actor && task.at === Infinity);
    for (const task of parked.reverse()) {
      if (task.run) this.after(0, () => task.run?.());
    }
  }

  /** Runs until `isDone`, and returns whether that came within `limitMs`. */
  runUntil(isDone: () => boolean, limitMs: number): Promise<boolean> {
    const deadline = this.now + limitMs;
    return new Promise((resolve) => {
      const turn = () => {
        if (isDone()) return resolve(true);
        const task = this.#next(deadline);
        if (!task) return resolve(false);
        this.now = task.at;
        this.tasksRun++;
        task.run();
        whenSettled(turn);
      };
      whenSettled(turn);
    });
  }

  #next(deadline: number): Task | undefined {
    const tasks = this.#tasks;
    while (tasks.length > 0 && tasks[tasks.length - 1].at <= deadline) {
      const task = tasks.pop();
      if (!task.run) continue;
      if (task.at >= (task.actor?.stoppedUntil ?? 0)) return task;
      task.at = task.actor.stoppedUntil;
      this.#insert(task);
    }
    this.now = deadline;
    return undefined;
  }

  #insert(task: Task): void {
    const tasks = this.#tasks;
    let [low, high] = [0, tasks.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (tasks[middle].at <= task.at) high = middle;
      else low = middle + 1;
    }
    tasks.splice(low, 0, task);
  }
}
