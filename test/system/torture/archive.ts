import { appendFileSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { tempFolder } from '../../support/servers/process.ts';
import { type Entry, History } from './history.ts';

const PARTS = 64;
const BUFFERED_ENTRIES = 500;

/**
 * The part of a history that is too long for memory. No rule relates two names, so it is split into files by name,
 * and read back one file at a time.
 */
export class Archive {
  readonly #folder = tempFolder('history');
  readonly #buffers = new Map<number, Entry[]>();

  add(name: string, entry: Entry): void {
    let part = 0;
    for (let index = 0; index < name.length; index++) part = (part * 31 + name.charCodeAt(index)) % PARTS;
    if (!this.#buffers.has(part)) this.#buffers.set(part, []);
    if (this.#buffers.get(part).push(entry) >= BUFFERED_ENTRIES) this.#write(part);
  }

  /** Yields each part as a history of its own, and deletes it. Every part gets the `shared` entries. */
  *drain(shared: Entry[]): Iterable<History> {
    for (const part of this.#buffers.keys()) {
      const file = this.#write(part);
      const history = new History();
      shared.forEach(history.record);
      for (const line of readFileSync(file, 'utf8').trimEnd().split('\n'))
        JSON.parse(line).forEach(history.record);
      rmSync(file);
      this.#buffers.delete(part);
      yield history;
    }
  }

  #write(part: number): string {
    const file = join(this.#folder, `${part}.jsonl`);
    appendFileSync(file, `${JSON.stringify(this.#buffers.get(part).splice(0))}\n`);
    return file;
  }
}
