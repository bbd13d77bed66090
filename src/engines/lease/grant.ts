import type { Grant } from '../../core/contracts.ts';
import { LockError } from '../../core/errors.ts';
import { Lease } from '../../core/liveness.ts';
import type { Mode } from '../../core/modes.ts';
import { showName } from '../../core/names.ts';
import { withTimeout } from '../../core/retry.ts';
import type { Wait } from '../../core/wait.ts';
import { ignore } from '../../util/errors.ts';
import type { LeaseHandle } from './handle.ts';
import type { Answer, Notice } from './messages.ts';
import type { Subscriber } from './notifications.ts';
import { unexpected } from './protocol.ts';

/** A held lease. */
export class LeaseGrant implements Grant, Subscriber {
  readonly liveness: Lease;
  readonly #seat: LeaseHandle;
  #mode: Mode;
  #upgrade: { readonly mode: Mode; readonly wait: Wait } | undefined;

  constructor(seat: LeaseHandle, mode: Mode, confirmedAt: number) {
    this.#seat = seat;
    this.#mode = mode;
    this.liveness = new Lease(seat.venue.context, seat.leaseMs, confirmedAt, async (leaseMs) => {
      seat.leaseMs = leaseMs;
      return (await this.#refresh()).is !== 'gone';
    });
    seat.venue.switchboard.addressees.set(seat.id, this);
  }

  hear(notice: Notice): void {
    if (notice.is === 'evicted') this.liveness.lose('it was released by force');
    else this.#upgrade?.wait.wake();
  }

  renew(leaseMs: number | undefined): Promise<void> {
    return this.liveness.renew(leaseMs);
  }

  async fence(): Promise<number> {
    const { venue, resource } = this.#seat;
    const token = await withTimeout(venue.context.clock, venue.ledger.nextToken(resource));
    await this.liveness.renew();
    return token;
  }

  async upgrade(mode: Mode, wait: Wait): Promise<boolean> {
    const { venue, resource } = this.#seat;
    this.#upgrade = { mode, wait };
    const stopWatching = venue.switchboard.watch(resource.key, wait);
    try {
      if (await this.#awaitMode(mode, wait)) this.#mode = mode;
      return this.#mode === mode;
    } finally {
      this.#upgrade = undefined;
      stopWatching();
      // Withdraws the request, or undoes a grant that crossed with giving up. So will the next renewal.
      if (this.#mode !== mode) await this.liveness.renew().catch(ignore);
    }
  }

  downgrade(mode: Mode): Promise<void> {
    this.#mode = mode;
    return this.liveness.renew();
  }

  detach(): string {
    const { id, venue } = this.#seat;
    this.liveness.stop();
    venue.switchboard.addressees.delete(id);
    return id;
  }

  release(): Promise<boolean> {
    this.liveness.stop();
    return this.#seat.leave();
  }

  async #awaitMode(mode: Mode, wait: Wait): Promise<boolean> {
    const seat = this.#seat;
    for (let isAsked = false; ; ) {
      try {
        const answer: Answer = await wait.unlessAbandoned(
          isAsked ? seat.send({ op: 'check', id: seat.id }) : this.#refresh(),
        );
        isAsked = answer.is === 'converting';
        if (answer.is === 'converting') {
          wait.blocked(answer.holder);
          await seat.pause(wait, answer);
          if (wait.over) return false;
        } else if (answer.is === 'held') {
          if (answer.mode === mode) return true;
        } else if (answer.is === 'gone') {
          this.liveness.lose('the server no longer has it');
          return false;
        } else if (answer.is === 'deadlock') {
          const name = showName(seat.resource.name);
          throw new LockError(
            'DEADLOCK',
            `another holder of ${name} is converting too, and each would wait for the other`,
          );
        } else {
          throw unexpected(answer);
        }
      } catch (error) {
        await wait.retry(error);
      }
    }
  }

  /** Every renewal states the mode wanted now, so the record comes right whichever requests were lost. */
  #refresh(): Promise<Answer> {
    const seat = this.#seat;
    const upgrade = this.#upgrade;
    return seat.send({
      op: 'renew',
      id: seat.id,
      beat: seat.nextBeat(),
      leaseMs: seat.leaseMs,
      mode: upgrade?.mode ?? this.#mode,
      wait: upgrade !== undefined && !upgrade.wait.isTry,
    });
  }
}
