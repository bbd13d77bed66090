/*
 * The part of etcd's v3 API that we use, in the shape that its JSON gateway and the etcd3 package share.
 * Bytes go out as base64, 64-bit numbers are decimal strings, and the gateway leaves out what is zero or empty.
 */

type Bytes = string | Uint8Array;

export interface KeyValue {
  readonly key: Bytes;
  readonly value?: Bytes;
  readonly create_revision: string;
  readonly mod_revision: string;
}

interface Range {
  readonly key: string;
  readonly range_end?: string;
}

interface Header {
  readonly header: { readonly revision: string };
}

interface RangeReply {
  readonly kvs?: readonly KeyValue[];
  readonly more?: boolean;
}

interface TxnReply extends Header {
  readonly succeeded?: boolean;
  readonly responses?: readonly {
    readonly response_range?: RangeReply;
    readonly response_delete_range?: { readonly deleted?: string };
  }[];
}

export interface Calls {
  range(request: Range & { limit?: number; keys_only?: boolean }): RangeReply;
  txn(request: { compare?: object[]; success: object[]; failure?: object[] }): TxnReply;
  grant(request: { TTL: number }): Header & { readonly ID: string; readonly TTL: string };
  keepAlive(request: { ID: string }): { readonly TTL?: string };
  revoke(request: { ID: string }): unknown;
  status(request: object): { readonly version: string; readonly errors?: readonly string[] };
  members(request: object): { readonly members: readonly { readonly isLearner?: boolean }[] };
}

export type Request<Call extends keyof Calls> = Parameters<Calls[Call]>[0];
export type Reply<Call extends keyof Calls> = ReturnType<Calls[Call]>;

export interface WatchReply {
  readonly watch_id?: string;
  readonly created?: boolean;
  readonly canceled?: boolean;
  readonly events?: readonly unknown[];
}

export interface Stream {
  send(request: object): void;
  close(): void;
}

export interface StreamListener {
  reply(reply: WatchReply): void;
  /** May be called more than once. */
  closed(): void;
}

/** A way to reach a cluster. A request is applied at most once unless it fails with a transient error. */
export interface Transport {
  call<Call extends keyof Calls>(call: Call, request: Request<Call>): Promise<Reply<Call>>;
  /** Opens a watch stream. It is closed when a call fails, since a silent member would not close it. */
  watch(listener: StreamListener): Promise<Stream>;
  close(): Promise<void>;
}

// The two transports spell these differently, and agree on the numbers.
const [EQUAL, LESS] = [0, 2];
const MOD_REVISION = 2;
const PAGE_SIZE = 200;

export function encode(text: string): string {
  return Buffer.from(text).toString('base64');
}

export function decode(bytes: Bytes = ''): string {
  return toBuffer(bytes).toString();
}

function toBuffer(bytes: Bytes): Buffer {
  return typeof bytes === 'string' ? Buffer.from(bytes, 'base64') : Buffer.from(bytes);
}

/** The keys that start with `prefix`, which is ASCII. */
export function under(prefix: string): Required<Range> {
  const next = String.fromCharCode(prefix.charCodeAt(prefix.length - 1) + 1);
  return { key: encode(prefix), range_end: encode(prefix.slice(0, -1) + next) };
}

/** A comparison. An absent key was last written at revision 0. */
export function writtenAt(key: string, revision: string): object {
  return { key, target: MOD_REVISION, result: EQUAL, mod_revision: revision };
}

export function notWrittenAfter(key: string, revision: bigint): object {
  return { key, target: MOD_REVISION, result: LESS, mod_revision: `${revision + 1n}` };
}

/** What the last operation of a transaction read. */
export function found({ responses }: TxnReply): readonly KeyValue[] {
  return responses?.at(-1)?.response_range?.kvs ?? [];
}

/** Deletes a key in one transaction with `others`, and returns `false` if it was not there. */
export async function deleteKey(transport: Transport, path: string, ...others: object[]): Promise<boolean> {
  const success = [{ request_delete_range: { key: encode(path) } }, ...others];
  const { responses } = await transport.call('txn', { success });
  return Number(responses?.[0]?.response_delete_range?.deleted) > 0;
}

/** Each page is read at its own revision, so a compaction cannot end the scan. */
export async function* scan(transport: Transport, prefix: string): AsyncIterable<KeyValue> {
  const range = under(prefix);
  for (let { key } = range; ; ) {
    const { kvs = [], more } = await transport.call('range', { ...range, key, limit: PAGE_SIZE });
    yield* kvs;
    const last = kvs.at(-1);
    if (!more || !last) return;
    key = Buffer.concat([toBuffer(last.key), Buffer.of(0)]).toString('base64');
  }
}
