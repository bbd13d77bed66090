import type { Claim } from '../../core/contracts.ts';
import { quietly } from './errors.ts';
import type { FileLock, Outcome } from './file-lock.ts';
import type { LockFolder } from './folder.ts';
import { readLabel, withNote } from './label.ts';
import type { OpenFile } from './open-file.ts';
import { pathOf } from './paths.ts';
import { notify } from './wait-queue.ts';

/**
 * A semaphore's permits, each an exclusive lock on a numbered file. They are taken all or none, so waiters cannot
 * deadlock. Waiters queue on the gate, and only the one who holds it tries for permits.
 */
export class Permits implements FileLock {
  /** The gate's. */
  readonly path: string;
  readonly #folder: LockFolder;
  readonly #claim: Claim;
  readonly #label: () => string;
  readonly #heldHere: Map<string, Set<number>>;
  readonly #files = new Map<number, OpenFile>();

  /** `heldHere` has, by key, the permits that this engine holds. They are skipped without a system call. */
  constructor(folder: LockFolder, claim: Claim, label: () => string, heldHere: Map<string, Set<number>>) {
    this.path = pathOf(folder.dir, claim.resource, 'gate');
    this.#folder = folder;
    this.#claim = claim;
    this.#label = label;
    this.#heldHere = heldHere;
  }

  attempt(): Outcome {
    const { resource, permits, limit = 1 } = this.#claim;
    const files = this.#files;
    const held = this.#heldHere.get(resource.key) ?? new Set();
    let unclaimed = 0;
    try {
      for (let permit = 0; permit < limit && files.size < permits; permit++) {
        if (held.has(permit)) continue;
        const path = pathOf(this.#folder.dir, resource, permit);
        const file = this.#folder.take(path, 'exclusive');
        if (file) files.set(permit, file);
        else if (!readLabel(path)) unclaimed++;
      }
      if (files.size < permits) return files.size + unclaimed < permits ? 'busy' : 'unclaimed';
    } finally {
      if (files.size < permits) this.#unlock();
    }
    // Labelled only now, so that an attempt which falls short makes nobody else find the semaphore busy.
    for (const [permit, file] of files) {
      file.setLabel(this.#label());
      held.add(permit);
    }
    this.#heldHere.set(resource.key, held);
    return 'won';
  }

  enqueue(): string {
    return this.path;
  }

  setNote(note: string): void {
    for (const file of this.#files.values()) if (file.isInPlace()) file.setLabel(withNote(file.path, note));
  }

  isIntact(): boolean {
    return [...this.#files.values()].every((file) => file.isInPlace());
  }

  release(): boolean {
    if (this.#files.size === 0) return false;
    const { key } = this.#claim.resource;
    const held = this.#heldHere.get(key);
    for (const permit of this.#files.keys()) held?.delete(permit);
    if (held?.size === 0) this.#heldHere.delete(key);
    const wasIntact = this.#unlock();
    notify(this.path);
    return wasIntact;
  }

  #unlock(): boolean {
    let wasIntact = true;
    for (const file of this.#files.values()) {
      if (quietly(() => file.isInPlace())) this.#folder.release(file);
      else {
        file.close();
        wasIntact = false;
      }
    }
    this.#files.clear();
    return wasIntact;
  }
}
