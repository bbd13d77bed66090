// The two kinds of server that the lease engine runs on, each as a pure function of one record.
import type { Context, Engine } from '../../../../src/core/contracts.ts';
import { type Inbox, leaseEngine, storeEngine } from '../../../../src/engines/lease/index.ts';
import { formatNotices } from '../../../../src/engines/lease/messages.ts';
import { EMPTY, step } from '../../../../src/engines/lease/step.ts';

/** A client's way to the server. Requests and answers are plain data. */
export interface Transport {
  send(request: object): Promise<never>;
  subscribe(inbox: Inbox): void;
}

export interface Server {
  open(context: Context, transport: Transport): Engine;
  /** What it keeps before the first request. */
  readonly empty: object;
  isEmpty(record): boolean;
  serve(record, request, now: number): { record; answer: object; notices?: string };
}

const nothing = async () => {};

/** A store with a conditional write, as a SQL table is. The client runs the rules. */
export const conditionalWrites: Server = {
  open: (context, { send, subscribe }) =>
    storeEngine(context, {
      ready: nothing,
      close: nothing,
      read: () => send({ op: 'read' }),
      write: (_key, version, { body, message }) => send({ op: 'write', version, body, message }),
      listen(inbox) {
        subscribe(inbox);
        return true;
      },
    }),

  empty: { stored: undefined, writes: 0 },
  isEmpty: ({ stored }) => !stored,

  serve(record, { op, version, body, message }, now) {
    const current = { stored: record.stored, now };
    if (op === 'read') return { record, answer: current };
    if (record.stored?.version !== version) return { record, answer: { applied: false, current } };
    const writes = record.writes + 1;
    const stored = body === undefined ? undefined : { body, version: `${writes}`, writtenAt: now };
    return {
      record: { stored, writes },
      answer: { applied: true, current: { stored, now } },
      notices: message,
    };
  },
};

/** A server that runs the rules itself, as Redis does. */
export const serverSideRules: Server = {
  open: (context, { send, subscribe }) =>
    leaseEngine(context, (inbox) => {
      subscribe(inbox);
      return {
        ready: nothing,
        close: nothing,
        listen: () => true,
        apply: (_resource, request) => send(request),
      };
    }),

  empty: EMPTY,
  isEmpty: ({ holders, waiters }) => holders.length + waiters.length === 0,

  serve(before, request, now) {
    const { record, answer, notices } = step(before, request, now);
    return { record, answer, notices: formatNotices(notices) };
  },
};

export const SERVERS = { 'conditional writes': conditionalWrites, 'server-side rules': serverSideRules };
