import { isTransient, permanentError } from '../../core/errors.ts';
import type { Address } from '../../kit/url.ts';
import type { Clock } from '../../util/clock.ts';
import { messageOf } from '../../util/errors.ts';
import type { Calls, Reply, Request, Stream, StreamListener, Transport } from './api.ts';
import { isLeaseGone, toLockError } from './errors.ts';
import { Member, type Tls } from './member.ts';

const PATHS: Readonly<Record<keyof Calls, string>> = {
  range: '/v3/kv/range',
  txn: '/v3/kv/txn',
  grant: '/v3/lease/grant',
  keepAlive: '/v3/lease/keepalive',
  revoke: '/v3/kv/lease/revoke',
  status: '/v3/maintenance/status',
  members: '/v3/cluster/member/list',
};

/** When a member is this slow, later calls go to the next. The slow call may still be answered. */
const PATIENCE_MS = 1000;
const STALE_LOGIN = /invalid auth token|revision of auth store is old|user name is empty/;
const NOT_SENT = /ECONNREFUSED|EHOSTUNREACH|ENETUNREACH|ENOTFOUND|EAI_AGAIN/;

/** A cluster by way of its JSON gateway, which needs no driver. It keeps to one member until that fails. */
export class Gateway implements Transport {
  readonly #clock: Clock;
  readonly #address: Address;
  /** The one in use is first. */
  readonly #members: Member[];
  #token: Promise<string | undefined> | undefined;

  constructor(clock: Clock, address: Address, tls: Tls | undefined) {
    this.#clock = clock;
    this.#address = address;
    this.#members = address.hosts.map((host) => new Member(clock, host, tls));
  }

  call<Call extends keyof Calls>(call: Call, request: Request<Call>): Promise<Reply<Call>> {
    const post = (member: Member, token: string | undefined): Promise<unknown> =>
      member.post(PATHS[call], request, token, call === 'keepAlive');
    return this.#send(post, call === 'range') as Promise<Reply<Call>>;
  }

  watch(listener: StreamListener): Promise<Stream> {
    return this.#send(async (member, token) => member.watch(listener, token), false);
  }

  close(): void {
    for (const member of this.#members.splice(0)) member.close();
  }

  /** Goes on to the other members only where a repeat can do no harm. */
  async #send<T>(
    request: (member: Member, token: string | undefined) => Promise<T>,
    isRead: boolean,
  ): Promise<T> {
    for (let untried = this.#members.length - 1; ; untried--) {
      const [member] = this.#members;
      if (!member) throw permanentError('the connection to etcd has been closed');
      const cancel = untried > 0 ? this.#clock.after(PATIENCE_MS, () => this.#leave(member)) : undefined;
      try {
        return await this.#loggedIn(member, (token) => request(member, token));
      } catch (cause) {
        const error = toLockError(cause);
        if (!isTransient(error) || isLeaseGone(error)) throw error;
        this.#leave(member);
        if (untried === 0 || !(isRead || NOT_SENT.test(error.message))) throw error;
      } finally {
        cancel?.();
      }
    }
  }

  #leave(member: Member): void {
    if (this.#members[0] !== member) return;
    this.#members.push(...this.#members.splice(0, 1));
    member.closeStream();
  }

  async #loggedIn<T>(member: Member, request: (token: string | undefined) => Promise<T>): Promise<T> {
    if (this.#address.user === undefined) return request(undefined);
    for (let isRepeat = false; ; isRepeat = true) {
      this.#token ??= this.#logIn(member);
      const token = this.#token;
      try {
        return await request(await token);
      } catch (error) {
        if (!STALE_LOGIN.test(messageOf(error)) || isRepeat) throw error;
        if (this.#token === token) this.#token = undefined;
      }
    }
  }

  async #logIn(member: Member): Promise<string | undefined> {
    const { user: name, password } = this.#address;
    try {
      const reply = await member.post('/v3/auth/authenticate', { name, password }, undefined, true);
      return (reply as { token: string }).token;
    } catch (error) {
      // Clients can then be given their logins before the cluster starts to ask for them.
      if (/authentication is not enabled/.test(messageOf(error))) return undefined;
      this.#token = undefined;
      throw error;
    }
  }
}
