// The system that is searched: its states, the moves between them, and what must be true of each.
import { hex } from '../isolate.ts';
import { type Event, LEASE_MS, type Role } from './client.ts';
import { Histories, type History, type Message } from './histories.ts';
import type { Server } from './servers.ts';
import { type Fingerprinted, newFingerprint } from './visited.ts';

export interface Bounds {
  clients: readonly Role[];
  /** How many messages may be lost. The sender of a request then gets an error. */
  lost: number;
  /** How many requests or notices may arrive twice. */
  repeated: number;
  /** The times, in milliseconds, to which the clocks may jump between any two events. */
  jumps: readonly number[];
}

export interface State {
  readonly clients: readonly History[];
  readonly inFlight: readonly Message[];
  readonly record: StoredRecord;
  readonly lost: number;
  readonly repeated: number;
  readonly jumps: number;
  /** A bit for each client of which the network has handled a message. */
  readonly active: number;
}

export type Move =
  | { readonly type: 'deliver' | 'lose'; readonly message: Message; readonly keepsCopy: boolean }
  | { readonly type: 'act'; readonly message: Message }
  | { readonly type: 'jump' };

interface StoredRecord extends Fingerprinted {
  readonly value: object | undefined;
  /** The outcome of each request at each time. */
  readonly outcomes: Map<Message, Outcome>[];
}

interface Outcome {
  readonly record: StoredRecord;
  readonly replies: readonly Message[];
}

/** When the bounds are used up, time goes on by a third of a lease at a step, and every client must finish within these. */
const LAST_STEPS = 12;
const JUMP: Move = { type: 'jump' };

export class Model {
  readonly histories: Histories[];
  /** Set when `apply` needs a history that has not been run yet. */
  missing: { before: History; last: Message } | undefined;
  readonly #server: Server;
  readonly #bounds: Bounds;
  readonly #times: number[];
  readonly #records = new Map<string, StoredRecord>();
  readonly #own: { release: Move; abort: Move; times: Message[] }[];
  /** For each request: its second copy, and the error that its sender gets if it is lost. */
  readonly #copies = new Map<Message, Message>();
  readonly #failures = new Map<Message, Message>();

  constructor(server: Server, bounds: Bounds) {
    this.#server = server;
    this.#bounds = bounds;
    const jumps = [0, ...bounds.jumps];
    const lastSteps = Array.from({ length: LAST_STEPS }, (_, i) => jumps.at(-1) + ((i + 1) * LEASE_MS) / 3);
    this.#times = [...jumps, ...lastSteps];
    this.histories = bounds.clients.map((role, index) => new Histories(server, role, index));
    this.#own = bounds.clients.map((_, index) => ({
      release: { type: 'act', message: this.#event(index, { type: 'release' }) },
      abort: { type: 'act', message: this.#event(index, { type: 'abort' }) },
      times: this.#times.map((now) => this.#event(index, { type: 'time', now })),
    }));
  }

  /** The state in which every client has sent its first request. */
  async start(extend: (before: History, last: Message) => Promise<History>): Promise<State> {
    const clients: History[] = [];
    for (const [index, { empty }] of this.histories.entries())
      clients.push(await extend(empty, this.#event(index, { type: 'start' })));
    const inFlight = clients.flatMap(({ sent }) => sent);
    return {
      clients,
      inFlight,
      record: this.#record(this.#server.empty),
      lost: 0,
      repeated: 0,
      jumps: 0,
      active: 0,
    };
  }

  moves(state: State): Move[] {
    const bounds = this.#bounds;
    const moves: Move[] = [];
    const mayLose = state.lost < bounds.lost;
    const mayRepeat = state.repeated < bounds.repeated;
    for (const message of state.inFlight) {
      if (!this.#mayAct(state, message.client)) continue;
      const isRepeatable = mayRepeat && (message.event ? message.event.type === 'notice' : !message.isRepeat);
      moves.push({ type: 'deliver', message, keepsCopy: false });
      if (isRepeatable) moves.push({ type: 'deliver', message, keepsCopy: true });
      if (!mayLose || message.isRepeat) continue;
      moves.push({ type: 'lose', message, keepsCopy: false });
      // The request arrives after its sender has been told that it failed.
      if (isRepeatable && message.request) moves.push({ type: 'lose', message, keepsCopy: true });
    }
    for (let index = 0; index < state.clients.length; index++) {
      const { phase } = state.clients[index];
      if (phase === 'working') moves.push(this.#own[index].release);
      else if (phase === 'waiting' && bounds.clients[index] === 'may abort')
        moves.push(this.#own[index].abort);
    }
    if (isFinished(state)) return moves;
    if (state.jumps < bounds.jumps.length) moves.push(JUMP);
    else if (moves.length === 0) return [JUMP];
    // The steps past the bounds only show that nobody is stuck, and one order is enough for that.
    else if (state.jumps > bounds.jumps.length) moves.length = 1;
    return moves;
  }

  /** Returns the next state, or sets `missing`. */
  apply(state: State, move: Move): State | undefined {
    const next = {
      clients: state.clients.slice(),
      inFlight: state.inFlight.slice(),
      record: state.record,
      lost: state.lost,
      repeated: state.repeated,
      jumps: state.jumps,
      active: state.active,
    };
    this.missing = undefined;
    if (move.type === 'jump') {
      this.#jump(next);
    } else if (move.type === 'act') this.#tell(next, move.message);
    else {
      const { message } = move;
      next.active |= 1 << message.client;
      next.inFlight.splice(next.inFlight.indexOf(message), 1);
      if (move.keepsCopy) {
        next.repeated++;
        next.inFlight.push(this.#copyOf(message));
      }
      if (move.type === 'lose') this.#lose(next, message);
      else if (message.event) this.#tell(next, message);
      else this.#serve(next, message);
    }
    return this.missing ? undefined : next;
  }

  /** Returns the promise that the state breaks, if any. */
  check(state: State): string | undefined {
    let [holders, writers] = [0, 0];
    for (let index = 0; index < state.clients.length; index++) {
      const { isHeld, error } = state.clients[index];
      if (error) return `unhandled error: ${error}`;
      if (isHeld) holders++;
      if (isHeld && this.#bounds.clients[index] !== 'reads') writers++;
    }
    if (writers > 0 && holders > 1) return 'exclusion: two clients hold the lock';
    if (state.jumps === this.#times.length - 1 && !isFinished(state)) return 'stuck: a client never finishes';
    // A request that arrives after its client has closed can leave an entry, which has to expire.
    if (!this.#server.isEmpty(state.record.value) && state.repeated + state.jumps === 0 && isFinished(state))
      return 'left behind: every client has closed, and the record is still there';
    return undefined;
  }

  describe(state: State, move: Move): string {
    if (move.type === 'jump') return `the clocks jump to ${this.#times[state.jumps + 1]} ms`;
    const { client, event, request, number, isRepeat } = move.message;
    if (move.type === 'act') return `c${client + 1} calls ${event.type}()`;
    const route = event
      ? `to c${client + 1}`
      : `${isRepeat ? 'repeated ' : ''}request ${number} of c${client + 1}`;
    return `${move.type}${move.keepsCopy ? ' and repeat' : ''} ${route}: ${JSON.stringify(event ?? request)}`;
  }

  /** Clients with the same role are interchangeable, so their first messages are handled in one order only. */
  #mayAct({ active }: State, index: number): boolean {
    const roles = this.#bounds.clients;
    return index === 0 || roles[index] !== roles[index - 1] || (active & (1 << (index - 1))) !== 0;
  }

  /** To a client with a long lease, a jump that fires no timer is less than clocks may drift, so it is left out. */
  #jump(next): void {
    const now = this.#times[++next.jumps];
    const { clients: roles, jumps } = this.#bounds;
    for (let index = 0; index < roles.length; index++) {
      if (
        roles[index] === 'short lease' ||
        next.jumps > jumps.length ||
        next.clients[index].nextTimerAt <= now
      )
        this.#tell(next, this.#own[index].times[next.jumps]);
    }
  }

  #tell(next, message: Message): void {
    const before: History = next.clients[message.client];
    if (before.phase === 'closed') return;
    const history = before.next?.get(message);
    if (!history) {
      this.missing = { before, last: message };
      return;
    }
    next.clients[message.client] = history;
    for (const request of history.sent) next.inFlight.push(request);
    if (history.phase === 'closed')
      next.inFlight = next.inFlight.filter(({ client, event }) => !event || client !== message.client);
  }

  #lose(next, message: Message): void {
    next.lost++;
    const { client, event, number } = message;
    if (event?.type === 'notice') return;
    if (!this.#failures.has(message))
      this.#failures.set(message, this.#event(client, { type: 'failure', request: number ?? event.request }));
    this.#tell(next, this.#failures.get(message));
  }

  #serve(next, message: Message): void {
    next.record.outcomes[next.jumps] ??= new Map();
    const outcomes = next.record.outcomes[next.jumps];
    let outcome = outcomes.get(message);
    if (!outcome) {
      outcome = this.#outcomeOf(next, message);
      outcomes.set(message, outcome);
    }
    next.record = outcome.record;
    for (const reply of outcome.replies)
      if (next.clients[reply.client].phase !== 'closed') next.inFlight.push(reply);
  }

  #outcomeOf(state: State, { client, request, number, isRepeat }: Message): Outcome {
    const now = this.#times[state.jumps];
    const { record, answer, notices = '' } = this.#server.serve(state.record.value, request, now);
    // A client ignores notices about other clients' entries.
    const replies = this.histories.flatMap((_, index) =>
      notices.includes(hex(idOf(index))) ? this.#event(index, { type: 'notice', text: notices }) : [],
    );
    if (!isRepeat) replies.push(this.#event(client, { type: 'answer', request: number, answer }));
    return { record: this.#record(record), replies };
  }

  #copyOf(message: Message): Message {
    if (message.event) return message;
    if (!this.#copies.has(message))
      this.#copies.set(message, this.histories[message.client].message({ ...message, isRepeat: true }));
    return this.#copies.get(message);
  }

  #event(client: number, event: Event): Message {
    return this.histories[client].message({ event });
  }

  #record(value: object | undefined): StoredRecord {
    const key = JSON.stringify(value);
    if (!this.#records.has(key)) this.#records.set(key, { ...newFingerprint(), value, outcomes: [] });
    return this.#records.get(key);
  }
}

/** What a client's random ids are made of. */
export function idOf(client: number): number {
  return 0xc1c1c1c1 + client * 0x01010101;
}

function isFinished({ clients, inFlight }: State): boolean {
  return inFlight.length === 0 && clients.every(({ phase }) => phase === 'closed');
}
