// Moving between the servers of a cluster, for back ends whose driver does not do that well, or that have none.
import { backOffMs, REQUEST_TIMEOUT_MS } from '../core/retry.ts';
import type { Cancel, Clock } from '../util/clock.ts';
import { ignore } from '../util/errors.ts';

/** When a member is this slow, later requests go to the next. The slow request may still be answered. */
const SLOW_MS = 1000;

/** What to do after a request has failed: nothing, use the next member from now on, or also send it there. */
export type Failover = 'stay' | 'move' | 'resend';

/** The members of a cluster, any of which can serve a request. It keeps to one until that fails or is slow. */
export class MemberRotation<Member> {
  readonly #clock: Clock;
  /** The one in use is first. */
  readonly #members: Member[];
  readonly #onLeave: (member: Member) => void;

  constructor(clock: Clock, members: readonly Member[], onLeave: (member: Member) => void) {
    this.#clock = clock;
    this.#members = [...members];
    this.#onLeave = onLeave;
  }

  /** Sends a request to each member once at the most. */
  async send<T>(request: (member: Member) => Promise<T>, after: (error: unknown) => Failover): Promise<T> {
    for (let untried = this.#members.length - 1; ; untried--) {
      const member = this.#members[0] as Member;
      const cancel = untried > 0 ? this.#clock.after(SLOW_MS, () => this.#leave(member)) : undefined;
      try {
        return await request(member);
      } catch (error) {
        const failover = after(error);
        if (failover !== 'stay') this.#leave(member);
        if (failover !== 'resend' || untried === 0) throw error;
      } finally {
        cancel?.();
      }
    }
  }

  #leave(member: Member): void {
    if (this.#members[0] !== member) return;
    this.#members.push(...this.#members.splice(0, 1));
    this.#onLeave(member);
  }
}

/** What a `Reconnector` needs of a socket. */
export interface WatchedSocket {
  readonly bytesRead: number;
  destroy(error?: Error): unknown;
}

/** Times the reconnections of one session that can move between hosts: each host in turn, with a pause after a round. */
export class Reconnector<Host> {
  /** Called whenever every host has been tried in vain. */
  onUnreachable: () => void = ignore;
  readonly #clock: Clock;
  readonly #hosts: readonly Host[];
  readonly #silenceMs: () => number;
  #next: number;
  #failures = 0;
  #cancelTimer: Cancel = ignore;
  #isStopped = false;

  /** `silenceMs` is how long a host may be silent when there is another to go to. */
  constructor(clock: Clock, hosts: readonly Host[], silenceMs: () => number) {
    this.#clock = clock;
    this.#hosts = hosts;
    this.#silenceMs = hosts.length > 1 ? silenceMs : () => REQUEST_TIMEOUT_MS;
    this.#next = Math.floor(Math.random() * hosts.length);
  }

  /** Calls `connect` with the next host, and destroys its socket if that stays silent. */
  reconnect(connect: (host: Host) => WatchedSocket | undefined): void {
    this.#cancelTimer();
    const rounds = this.#failures++ / this.#hosts.length;
    const isNewRound = rounds > 0 && Number.isInteger(rounds);
    if (isNewRound) this.onUnreachable();
    if (this.#isStopped) return;
    this.#cancelTimer = this.#clock.after(isNewRound ? backOffMs(rounds, this.#clock.backOff) : 0, () => {
      this.#cancelTimer = this.expectAnswer(connect(this.#hosts[this.#next++ % this.#hosts.length] as Host));
    });
  }

  connected(): void {
    this.#failures = 0;
    this.#cancelTimer();
  }

  /** Destroys the socket if nothing at all arrives on it in time. Call the result when the answer has come. */
  expectAnswer(socket: WatchedSocket | undefined): Cancel {
    const bytesBefore = socket?.bytesRead;
    return this.#clock.after(this.#silenceMs(), () => {
      if (socket?.bytesRead === bytesBefore) socket?.destroy(new Error('the server did not answer'));
    });
  }

  stop(): void {
    this.#isStopped = true;
    this.#cancelTimer();
  }
}
