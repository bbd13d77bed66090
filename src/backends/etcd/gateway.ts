import { isTransient } from '../../core/errors.ts';
import { type Failover, MemberRotation } from '../../kit/failover.ts';
import type { Address } from '../../kit/url.ts';
import type { Clock } from '../../util/clock.ts';
import { messageOf } from '../../util/errors.ts';
import type { Calls, Reply, Request, Stream, StreamListener, Transport } from './api.ts';
import { isLeaseGone } from './errors.ts';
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

const STALE_LOGIN = /invalid auth token|revision of auth store is old|user name is empty/;
const NOT_SENT = /ECONNREFUSED|EHOSTUNREACH|ENETUNREACH|ENOTFOUND|EAI_AGAIN/;

/** A cluster by way of its JSON gateway, which needs no driver. It keeps to one member until that fails. */
export class Gateway implements Transport {
  readonly #address: Address;
  readonly #members: readonly Member[];
  readonly #rotation: MemberRotation<Member>;
  #token: Promise<string | undefined> | undefined;

  constructor(clock: Clock, address: Address, tls: Tls | undefined) {
    this.#address = address;
    this.#members = address.hosts.map((host) => new Member(clock, host, tls));
    this.#rotation = new MemberRotation(clock, this.#members, (member) => member.closeStream());
  }

  call<Call extends keyof Calls>(call: Call, request: Request<Call>): Promise<Reply<Call>> {
    const post = (member: Member, token: string | undefined): Promise<unknown> =>
      member.post(PATHS[call], request, token, call === 'keepAlive');
    return this.#send(post, call === 'range') as Promise<Reply<Call>>;
  }

  watch(listener: StreamListener): Promise<Stream> {
    return this.#send((member, token) => member.watch(listener, token), false);
  }

  async close(): Promise<void> {
    await Promise.all(this.#members.map((member) => member.close()));
  }

  #send<T>(request: (member: Member, token: string | undefined) => Promise<T>, isRead: boolean): Promise<T> {
    const after = (error: unknown): Failover => {
      if (!isTransient(error) || isLeaseGone(error)) return 'stay';
      return isRead || NOT_SENT.test(error.message) ? 'resend' : 'move';
    };
    return this.#rotation.send((member) => this.#loggedIn(member, (token) => request(member, token)), after);
  }

  /** A login token expires when it is idle, and when roles change. The request is then not applied, and needs a new one. */
  async #loggedIn<T>(member: Member, request: (token: string | undefined) => Promise<T>): Promise<T> {
    if (this.#address.user === undefined) return request(undefined);
    this.#token ??= this.#logIn(member);
    const token = this.#token;
    try {
      return await request(await token);
    } catch (error) {
      if (!STALE_LOGIN.test(messageOf(error))) throw error;
      if (this.#token === token || !this.#token) this.#token = this.#logIn(member);
      return request(await this.#token);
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
