import type { Grant } from '../../core/contracts.ts';
import { formatMs } from '../../core/duration.ts';
import { LockError } from '../../core/errors.ts';
import { type Lease, Liveness, type LivenessWatcher, type Loss } from '../../core/liveness.ts';
import type { Mode } from '../../core/modes.ts';
import type { Wait } from '../../core/wait.ts';
import type { Cancel } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import type { ListNode } from '../../util/linked-list.ts';
import { awaitGrant, type Granted } from './await-grant.ts';
import { toToken } from './entry.ts';
import { OwnEntry } from './own-entry.ts';

/** A hold that ends sooner costs no watch. Its release still finds out if the entry had gone. */
const WATCH_AFTER_MS = 50;
const DELETED = 'its entry was deleted, by a forced release or with its session';

/** Ends with the session's lease, or sooner on its own. */
class EntryLiveness extends Liveness implements LivenessWatcher {
  readonly #lease: Lease;

  constructor(lease: Lease) {
    super();
    this.#lease = lease;
  }

  override get marginMs(): number {
    return this.#lease.marginMs;
  }

  override get remainingMs(): number {
    return this.#lease.remainingMs;
  }

  override check(): Loss | undefined {
    return super.check() ?? this.#lease.check();
  }

  override renewEvery(intervalMs: number): void {
    this.#lease.renewEvery(intervalMs);
  }

  lost({ reason, cause }: Loss): void {
    this.lose(reason, cause);
  }

  renewalFailed(error: unknown): void {
    for (const watcher of this.watchers) watcher.renewalFailed?.(error);
  }
}

/** A granted entry, and a second one once it has been upgraded. */
export class QueueGrant implements Grant {
  readonly liveness: EntryLiveness;
  readonly #entry: OwnEntry;
  readonly #revision: bigint;
  readonly #leaseMs: number;
  readonly #leaseWatch: ListNode;
  /** The entries that the hold rests on, each with the means to stop watching it. */
  readonly #held = new Map<OwnEntry, Cancel>();

  constructor({ entry, revision }: Granted, leaseMs: number) {
    this.#entry = entry;
    this.#revision = revision;
    this.#leaseMs = leaseMs;
    this.liveness = new EntryLiveness(entry.shared.lease);
    this.#leaseWatch = entry.shared.lease.watch(this.liveness);
    this.#hold(entry);
  }

  async renew(leaseMs = this.#leaseMs): Promise<void> {
    if (leaseMs !== this.#leaseMs) {
      throw new LockError(
        'UNSUPPORTED',
        `this hold is tied to a ${formatMs(this.#leaseMs)} session and cannot change its lease; ` +
          'give the lease when acquiring, or use Redis, or a SQL database or files with ?engine=lease',
      );
    }
    const entry = this.#entry;
    // Renewing first also brings a lagging server up to date for the read.
    await entry.shared.renew();
    if (this.liveness.check()) return;
    const held = [...this.#held.keys()];
    const queue = await entry.readQueue();
    if (held.some((one) => this.#held.has(one) && !queue.find(one.id))) this.liveness.lose(DELETED);
  }

  /** Not the upgrade's revision: a writer that queued before the upgrade is granted after it. */
  async fence(): Promise<number> {
    await this.renew();
    return toToken(this.#revision);
  }

  async upgrade(mode: Mode, wait: Wait): Promise<boolean> {
    const { shared, key, body, id } = this.#entry;
    const granted = await awaitGrant(
      async () => new OwnEntry(shared, key, { ...body, mode, upgrades: id }),
      wait,
    );
    if (!granted) return false;
    this.#hold(granted.entry);
    // Nobody gives way to the upgrade of an entry that has gone.
    if (!granted.queue.find(id)) this.liveness.lose(DELETED);
    return true;
  }

  async downgrade(): Promise<void> {
    await this.#remove([...this.#held.keys()].slice(1));
  }

  release(): Promise<boolean> {
    this.#leaseWatch.leave();
    return this.#remove([...this.#held.keys()]);
  }

  #hold(entry: OwnEntry): void {
    let stopWatching: Cancel = ignore;
    const cancelTimer = entry.shared.context.clock.after(WATCH_AFTER_MS, () => {
      stopWatching = entry.watch(entry.id, () => this.liveness.lose(DELETED));
    });
    this.#held.set(entry, () => {
      cancelTimer();
      stopWatching();
    });
  }

  async #remove(entries: OwnEntry[]): Promise<boolean> {
    const removals = entries.map((entry) => {
      this.#held.get(entry)?.();
      this.#held.delete(entry);
      return entry.remove();
    });
    return (await Promise.all(removals)).every(Boolean);
  }
}
