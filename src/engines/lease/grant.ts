import type { Grant } from '../../core/contracts.ts';
import { LockError, permanentError } from '../../core/errors.ts';
import { Lease } from '../../core/liveness.ts';
import type { Mode } from '../../core/modes.ts';
import { showName } from '../../core/names.ts';
import { AGAIN, blocked, type PollResult } from '../../core/poll.ts';
import { FOR_HOLDER } from '../../core/scheduler.ts';
import type { Wait } from '../../core/wait.ts';
import type { Cancel } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import type { Caller } from './call.ts';
import type { EntryAddress, LeaseHandle } from './handle.ts';
import type { Answer, Notice } from './messages.ts';
import type { Subscriber } from './notifications.ts';
import { PollSchedule } from './polling.ts';
import { unexpected } from './protocol.ts';

/** A held lease. */
export class LeaseGrant implements Grant, Subscriber, Caller {
  readonly liveness: Lease;
  readonly #handle: LeaseHandle;
  readonly #leaveGroup: Cancel | undefined;
  #mode: Mode;
  #upgrade: { readonly mode: Mode; readonly wait: Wait } | undefined;

  constructor(handle: LeaseHandle, mode: Mode, confirmedAt: number) {
    const { leaseContext, renewalGroups } = handle.engine;
    this.#handle = handle;
    this.#mode = mode;
    this.liveness = new Lease(leaseContext, handle.leaseMs, confirmedAt, this.#extend.bind(this));
    this.#leaveGroup =
      mode === 'exclusive' ? undefined : renewalGroups?.add(handle.resource.key, this.liveness);
    handle.subscribe(this);
    const { context, protocol } = handle.engine;
    if (context.renewer) {
      const { resource, id } = handle;
      const address: EntryAddress = { resource, id, state: protocol.exportState?.(handle.state) };
      handle.shared = this.liveness.share(context.renewer, address, handle.nextSequence());
    }
  }

  isWanted(): boolean {
    return !this.#handle.isClosed && !this.liveness.check();
  }

  onNotice(notice: Notice): void {
    if (notice.is === 'evicted') this.liveness.lose('it was released by force');
    else this.#upgrade?.wait.wake();
  }

  renew(leaseMs: number | undefined): Promise<void> {
    return this.liveness.renew(leaseMs);
  }

  get drawsNewTokens(): boolean {
    return true;
  }

  async fence(): Promise<number> {
    const { engine, resource } = this.#handle;
    const token = await engine.dispatcher.run(() => engine.protocol.nextToken(resource), FOR_HOLDER);
    await this.liveness.renew();
    return token;
  }

  async setNote(note: string): Promise<void> {
    const handle = this.#handle;
    const { is } = await handle.send({ op: 'note', id: handle.id, note }, this).answer;
    if (is === 'gone' && !handle.isClosed) this.liveness.lose('the server no longer has it');
    if (is === 'full')
      throw permanentError(`the record of ${showName(handle.resource.name)} has no room for a longer note`);
  }

  async upgrade(mode: Mode, wait: Wait): Promise<boolean> {
    const { engine, resource } = this.#handle;
    this.#upgrade = { mode, wait };
    const stopWatching = engine.router.watch(resource.key, wait);
    try {
      if (await this.#awaitMode(mode, wait)) this.#mode = mode;
      return this.#mode === mode;
    } finally {
      this.#upgrade = undefined;
      stopWatching();
      // Cancels the request, or undoes a conversion that was granted too late. If this fails, the next renewal does.
      if (this.#mode !== mode) await this.liveness.renew().catch(ignore);
    }
  }

  downgrade(mode: Mode): Promise<void> {
    this.#mode = mode;
    return this.liveness.renew();
  }

  detach(): string {
    this.#stopRenewing();
    this.#handle.unsubscribe();
    return this.#handle.id;
  }

  release(): Promise<boolean> {
    this.#stopRenewing();
    return this.#handle.close();
  }

  #stopRenewing(): void {
    this.liveness.stop();
    this.#leaveGroup?.();
  }

  async #extend(leaseMs: number): Promise<boolean> {
    const { engine, resource } = this.#handle;
    this.#handle.leaseMs = leaseMs;
    engine.renewalGroups?.renewOthers(resource.key, this.liveness);
    return (await this.#sendRenewal()).is !== 'gone';
  }

  #awaitMode(mode: Mode, wait: Wait): Promise<boolean | null> {
    const handle = this.#handle;
    const schedule = new PollSchedule(handle.engine);
    let isQueued = false;
    return wait.poll(async (): Promise<PollResult<boolean>> => {
      const request = isQueued
        ? handle.send({ op: 'check', id: handle.id }, this).answer
        : this.#sendRenewal();
      const answer = await wait.unlessAbandoned(request);
      isQueued = answer.is === 'converting';
      switch (answer.is) {
        case 'converting':
          return blocked(schedule.sleepMs(answer), answer.holder);
        case 'held':
          return answer.mode === mode || AGAIN;
        case 'gone':
          this.liveness.lose('the server no longer has it');
          return false;
        case 'deadlock':
          throw new LockError(
            'DEADLOCK',
            `another holder of ${showName(handle.resource.name)} is converting too, and each would wait for the other`,
            { lockName: handle.resource.name },
          );
        default:
          throw unexpected(answer);
      }
    });
  }

  /** Every renewal states the mode wanted now, so the record ends up right whichever requests were lost. */
  #sendRenewal(): Promise<Answer> {
    const handle = this.#handle;
    const { id, leaseMs } = handle;
    const upgrade = this.#upgrade;
    const mode = upgrade?.mode ?? this.#mode;
    const wait = upgrade !== undefined && !upgrade.wait.isTry;
    return handle.sendLatest({ op: 'renew', id, beat: handle.nextSequence(), leaseMs, mode, wait }, this);
  }
}
