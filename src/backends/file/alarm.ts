import { type FSWatcher, watch } from 'node:fs';
import type { Clock } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import { quietly } from './faults.ts';

/** Calls `wake` when the file is rung. Without a watch to be had, or over a network, polling has to do. */
export function listen(path: string, wake: () => void): () => void {
  const watcher: FSWatcher | undefined = quietly(() => watch(path, { persistent: false }, wake));
  watcher?.on('error', ignore);
  return () => watcher?.close();
}

/** A sleep that can be cut short. */
export class Alarm {
  readonly #clock: Clock;
  #wake: () => void = ignore;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  readonly ring = (): void => this.#wake();

  sleep(delayMs: number): Promise<void> {
    return new Promise((resolve) => {
      const cancel = this.#clock.after(delayMs, resolve);
      this.#wake = () => {
        cancel();
        resolve();
      };
    });
  }
}
