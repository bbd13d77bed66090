import type { Claim, Grant } from '../../core/contracts.ts';
import { formatMs } from '../../core/duration.ts';
import { LockError } from '../../core/errors.ts';
import { type Lease, Liveness, type LivenessWatcher, type Loss } from '../../core/liveness.ts';
import type { Mode } from '../../core/modes.ts';
import type { Wait } from '../../core/wait.ts';
import type { ListNode } from '../../util/linked-list.ts';
import { awaitGrant, type Granted } from './await-grant.ts';
import { toBody, toToken } from './entry.ts';
import type { EntryObserver } from './entry-watch.ts';
import { OwnEntry } from './own-entry.ts';

const DELETED = 'its entry was deleted, by a forced release or with its session';

/** Ends with the session's lease, or sooner on its own. */
class EntryLiveness extends Liveness implements LivenessWatcher, EntryObserver {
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

  entryGone(): void {
    this.lose(DELETED);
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
  readonly #claim: Claim;
  readonly #leaseMs: number;
  readonly #leaseWatch: ListNode;
  #upgrade: OwnEntry | undefined;

  constructor({ entry, revision }: Granted, claim: Claim, leaseMs: number) {
    this.#entry = entry;
    this.#revision = revision;
    this.#claim = claim;
    this.#leaseMs = leaseMs;
    this.liveness = new EntryLiveness(entry.shared.lease);
    this.#leaseWatch = entry.shared.lease.watch(this.liveness);
    entry.watchWhileHeld(this.liveness);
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
    const held = [entry, this.#upgrade];
    const queue = await entry.readQueue();
    if (held.some((one) => one && !one.isRemoved && !queue.find(one.id))) this.liveness.lose(DELETED);
  }

  /** Not the upgrade's revision: a writer that queued before the upgrade is granted after it. */
  async fence(): Promise<number> {
    await this.renew();
    return toToken(this.#revision);
  }

  async upgrade(mode: Mode, wait: Wait): Promise<boolean> {
    const { shared, key, id } = this.#entry;
    const body = { ...toBody(this.#claim, shared.context), mode, upgrades: id };
    const granted = await awaitGrant(async () => new OwnEntry(shared, key, body), wait);
    if (!granted) return false;
    this.#upgrade = granted.entry;
    granted.entry.watchWhileHeld(this.liveness);
    // Nobody gives way to the upgrade of an entry that has gone.
    if (!granted.queue.find(id)) this.liveness.lose(DELETED);
    return true;
  }

  async downgrade(): Promise<void> {
    const upgrade = this.#upgrade;
    this.#upgrade = undefined;
    await upgrade?.remove();
  }

  release(): Promise<boolean> {
    this.#leaseWatch.leave();
    const removed = this.#entry.remove();
    if (!this.#upgrade) return removed;
    return Promise.all([removed, this.#upgrade.remove()]).then((results) => results.every(Boolean));
  }
}
