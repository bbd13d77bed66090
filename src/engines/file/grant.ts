import type { Context, Grant } from '../../core/contracts.ts';
import { LockError } from '../../core/errors.ts';
import { Liveness } from '../../core/liveness.ts';
import type { Store } from '../../core/store.ts';
import type { Wait } from '../../core/wait.ts';
import { ignore } from '../../util/errors.ts';
import type { ListNode } from '../../util/linked-list.ts';
import { DELETED, toLockError } from './errors.ts';
import { awaitLock, type FileLock, tryLock } from './file-lock.ts';
import { NamedLock } from './named-lock.ts';
import { NativeLock } from './native-lock.ts';

/** What the grants of one engine share. */
export interface GrantHost {
  readonly context: Context;
  readonly store: Store;
  /** Has `grant.check()` called about once a second, until the node leaves its list. */
  track(grant: FileGrant): ListNode;
}

/** A hold on files. The kernel ends it with the process, so it has no lease. It is lost if a file is deleted. */
export class FileGrant implements Grant {
  readonly liveness = new Liveness();
  readonly #host: GrantHost;
  readonly #lock: FileLock;
  /** Held in update mode, and kept through an upgrade so that the hold can go back. */
  readonly #gate: FileLock | undefined;
  readonly #node: ListNode;
  #isConverting = false;

  constructor(host: GrantHost, lock: FileLock, gate?: FileLock) {
    this.#host = host;
    this.#lock = lock;
    this.#gate = gate;
    this.#node = host.track(this);
  }

  check(): void {
    const lock = this.#lock;
    try {
      if (!lock.isIntact() || this.#gate?.isIntact() === false) this.liveness.lose(DELETED);
      // A conversion that failed could not take the shared lock back at the time.
      else if (lock instanceof NamedLock && lock.isConverting && !this.#isConverting) lock.attempt('shared');
    } catch (error) {
      throw toLockError(error, lock.path);
    }
  }

  async renew(): Promise<void> {
    this.check();
  }

  get drawsNewTokens(): boolean {
    return true;
  }

  async fence(): Promise<number> {
    const token = await this.#host.store.nextToken();
    this.check();
    return token;
  }

  get setNote(): Grant['setNote'] {
    if (!this.#lock.setNote) return undefined;
    return async (note) => {
      this.check();
      this.#lock.setNote?.(note);
      this.#gate?.setNote?.(note);
    };
  }

  get whyWaitersAreHidden(): string | undefined {
    return this.#lock instanceof NativeLock ? 'those who wait for a native file join no queue' : undefined;
  }

  /** Without the `convert` capability, the core asks only for update to exclusive. */
  upgrade(_: unknown, wait: Wait): Promise<boolean> {
    return this.#convert((lock) => awaitLock(lock, 'exclusive', wait, this.#host.context));
  }

  async downgrade(): Promise<void> {
    await this.#convert(() => false);
  }

  async release(): Promise<boolean> {
    this.#node.leave();
    const wasIntact = this.#lock.release();
    return (this.#gate?.release() ?? true) && wasIntact;
  }

  /** Unless `win` takes the file, it is taken back in shared mode. Nobody else can have it in between. */
  async #convert(win: (lock: NamedLock) => boolean | Promise<boolean>): Promise<boolean> {
    const lock = this.#lock;
    if (!(lock instanceof NamedLock)) {
      throw new LockError(
        'UNSUPPORTED',
        'a native file cannot be converted, since flock would let another program in between; use a named lock',
      );
    }
    this.#isConverting = true;
    try {
      if (lock.beginConversion()) return await win(lock);
      throw new LockError('LOST', DELETED);
    } catch (error) {
      const failure = toLockError(error, lock.path);
      if (failure.code === 'LOST') this.liveness.lose(DELETED);
      throw failure;
    } finally {
      if (lock.isConverting && !this.liveness.check())
        await tryLock(lock, 'shared', this.#host.context).catch(ignore);
      this.#isConverting = false;
    }
  }
}
