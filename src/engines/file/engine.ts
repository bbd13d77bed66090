import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Capability, Claim, Context, Engine, Grant } from '../../core/contracts.ts';
import { LockError } from '../../core/errors.ts';
import type { Resource } from '../../core/names.ts';
import type { Store } from '../../core/store.ts';
import type { ListedLock, LockState } from '../../core/types.ts';
import type { Wait } from '../../core/wait.ts';
import type { Cancel } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import { LinkedList, type ListNode } from '../../util/linked-list.ts';
import { monotonicMs } from '../../util/time.ts';
import { quietly, toLockError } from './errors.ts';
import { awaitLock, type FileLock, tryLock } from './file-lock.ts';
import { LockFolder } from './folder.ts';
import { FileGrant, type GrantHost } from './grant.ts';
import { forceRelease, inspect, list, sweep } from './inspection.ts';
import { type Labeller, Labels } from './label.ts';
import { NamedLock } from './named-lock.ts';
import { NativeLock } from './native-lock.ts';
import { pathOf } from './paths.ts';
import { Permits } from './permits.ts';
import type { SystemCalls } from './system-calls.ts';
import { WaitQueue } from './wait-queue.ts';

const CAPABILITIES: readonly Capability[] = [
  'shared',
  'update',
  'semaphore',
  'fence',
  'native',
  'inspect',
  'force-release',
  'store',
];
/** Each permit is an open file. */
const MOST_PERMITS = 1024;
const CHECK_EVERY_MS = 1000;
const SWEEP_EVERY_MS = 60_000;
const LONGEST_RUN_MS = 5;

/** What the file engine needs of its back end. */
export interface FileSystem {
  readonly dir: string;
  /** For tokens and the recipes. The engine closes it. */
  readonly store: Store;
  /** Makes the folder if it is missing. */
  prepare(): void;
  loadCalls(): Promise<SystemCalls>;
}

/** Locks that are the kernel's locks on files. */
export class FileEngine implements Engine, GrantHost {
  readonly capabilities: ReadonlySet<Capability> = new Set(CAPABILITIES);
  readonly needsNoRenewal = true;
  readonly context: Context;
  readonly store: Store;
  readonly #system: FileSystem;
  readonly #grants = new LinkedList<FileGrant>();
  readonly #permitsHeld = new Map<string, Set<number>>();
  readonly #labels: Labels;
  /** Kept for as long as the core keeps the name, so that each remembers whom it last saw. */
  readonly #queues = new WeakMap<Resource, WaitQueue>();
  #folder: LockFolder | undefined;
  #cancelCheck: Cancel | undefined;
  #yieldedAt = 0;
  #sweptAt = -Infinity;
  #isClosed = false;

  constructor(system: FileSystem, context: Context) {
    this.context = context;
    this.store = system.store;
    this.#system = system;
    this.#labels = new Labels(context);
  }

  async ready(): Promise<void> {
    this.#sweepIfDue(await this.#open());
  }

  async acquire(claim: Claim, wait: Wait): Promise<Grant | null> {
    const folder = this.#folder ?? (await this.#open());
    // Nothing here waits for I/O, so a caller's loop would otherwise starve timers and signals.
    if (monotonicMs() - this.#yieldedAt > LONGEST_RUN_MS) await this.#yield(folder);
    const { resource, mode } = claim;
    const label = this.#labels.forHold(claim);
    if (claim.limit !== undefined) return this.#acquirePermits(folder, claim, label, wait);

    const lock =
      typeof resource.name === 'string'
        ? new NamedLock(folder, this.#queueOf(folder, resource), label)
        : new NativeLock(folder, pathOf(folder.dir, resource), pathOf(folder.dir, resource, 'probe'));
    // `flock` has no update mode: it is an exclusive lock on the gate and a shared one on the file.
    const gate = mode === 'update' ? gateOf(folder, resource, label) : undefined;
    let isWon = false;
    try {
      isWon =
        (!gate || (await awaitLock(gate, 'exclusive', wait, this.context))) &&
        (await awaitLock(lock, mode === 'exclusive' ? mode : 'shared', wait, this.context));
      return isWon ? new FileGrant(this, lock, gate) : null;
    } finally {
      if (!isWon) this.#withdraw(lock, gate);
    }
  }

  inspect(resource: Resource): Promise<LockState> {
    return this.#withFolder((folder) => inspect(folder, resource));
  }

  async *list(allNamespaces?: boolean): AsyncIterable<ListedLock> {
    try {
      yield* list(await this.#open(), allNamespaces ? undefined : this.context.namespace);
    } catch (error) {
      throw toLockError(error, this.#system.dir);
    }
  }

  async forceRelease(resource: Resource, { killSession }: { killSession: boolean }): Promise<number> {
    if (killSession) return this.#withFolder((folder) => forceRelease(folder, resource));
    throw new LockError(
      'UNSUPPORTED',
      'a session lock on a file is ended by deleting the file: pass killSession (--kill-session), or use ?engine=lease',
    );
  }

  close(): Promise<void> {
    this.#isClosed = true;
    this.#cancelCheck?.();
    this.#folder?.removeIdleFiles();
    return this.store.close();
  }

  track(grant: FileGrant): ListNode {
    this.#scheduleCheck();
    return this.#grants.add(grant);
  }

  /** A newcomer stands back while anybody holds the gate or waits for it. */
  async #acquirePermits(
    folder: LockFolder,
    claim: Claim,
    label: Labeller,
    wait: Wait,
  ): Promise<Grant | null> {
    if (claim.permits > MOST_PERMITS) {
      const message = `a session lock takes at most ${MOST_PERMITS} permits at once; use ?engine=lease for more`;
      throw new LockError('UNSUPPORTED', message);
    }
    const { context } = this;
    const permits = new Permits(folder, claim, label, this.#permitsHeld);
    const gate = gateOf(folder, claim.resource, label);
    try {
      if (gate.isFree() && (await tryLock(permits, 'exclusive', context)) === 'won')
        return new FileGrant(this, permits);
      wait.blocked();
      const isWon =
        !wait.over &&
        (await awaitLock(gate, 'exclusive', wait, context)) &&
        (await awaitLock(permits, 'exclusive', wait, context));
      return isWon ? new FileGrant(this, permits) : null;
    } catch (error) {
      throw toLockError(error, permits.path);
    } finally {
      this.#withdraw(gate);
    }
  }

  #queueOf(folder: LockFolder, resource: Resource): WaitQueue {
    let queue = this.#queues.get(resource);
    if (!queue) {
      queue = new WaitQueue(folder, pathOf(folder.dir, resource));
      this.#queues.set(resource, queue);
    }
    return queue;
  }

  #withdraw(...locks: (FileLock | undefined)[]): void {
    for (const lock of locks) lock?.release();
    if (this.#folder?.hasIdleFiles) this.#scheduleCheck();
  }

  /** One timer finds the holds whose files were deleted, and removes the files of those that have ended. */
  #scheduleCheck(): void {
    if (this.#cancelCheck || this.#isClosed) return;
    this.#cancelCheck = this.context.clock.after(CHECK_EVERY_MS, () => {
      this.#cancelCheck = undefined;
      if (!this.#grants.isEmpty) this.#scheduleCheck();
      for (const grant of this.#grants) quietly(() => grant.check());
      this.#folder?.removeIdleFiles();
    });
  }

  async #yield(folder: LockFolder): Promise<void> {
    await nextTurn();
    this.#yieldedAt = monotonicMs();
    this.#sweepIfDue(folder);
  }

  #sweepIfDue(folder: LockFolder): void {
    const now = this.context.clock.now();
    if (now - this.#sweptAt < SWEEP_EVERY_MS) return;
    this.#sweptAt = now;
    sweep(folder, () => this.#isClosed).catch(ignore);
  }

  #open(): Promise<LockFolder> {
    return this.#withFolder(async (folder) => folder);
  }

  async #withFolder<T>(use: (folder: LockFolder) => Promise<T>): Promise<T> {
    const { dir, prepare, loadCalls } = this.#system;
    try {
      const calls = await loadCalls();
      this.#folder ??= new LockFolder(dir, calls, prepare);
      return await use(this.#folder);
    } catch (error) {
      throw toLockError(error, dir);
    }
  }
}

function gateOf(folder: LockFolder, resource: Resource, label: Labeller): NamedLock {
  return new NamedLock(folder, new WaitQueue(folder, pathOf(folder.dir, resource, 'gate')), label);
}
