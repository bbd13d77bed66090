// What a client does depends only on the events that it has seen. So the real code runs once for each such history,
// however many interleavings lead to it.
import { Client, type Event, type Reaction, type Role } from './client.ts';
import type { Server } from './servers.ts';
import { type Fingerprinted, newFingerprint } from './visited.ts';

/** A message in flight, or an event that needs none. Equal ones are the same object. */
export interface Message extends Fingerprinted {
  /** The index of the client that sent it, or that it is for. */
  readonly client: number;
  /** Set if it is for the client. */
  readonly event?: Event;
  /** Set if it is for the server. */
  readonly request?: object;
  /** Which of the client's requests it is. */
  readonly number?: number;
  /** Nobody waits for the answer to the second copy of a request. */
  readonly isRepeat?: boolean;
}

/** The events that one client has seen, and how it was left by them. */
export interface History extends Fingerprinted, Omit<Reaction, 'sent'> {
  readonly before: History | undefined;
  readonly last: Message | undefined;
  readonly sent: readonly Message[];
  next: Map<Message, History> | undefined;
}

/** The tree of one client's histories. */
export class Histories {
  size = 0;
  readonly empty = { next: undefined } as History;
  /** A client that has closed does nothing more, so all its histories count as one. */
  readonly #closed = newFingerprint();
  readonly #index: number;
  readonly #newClient: () => Client;
  readonly #messages = new Map<string, Message>();
  /** The last client that ran. The search often goes on from there, which saves a replay. */
  #latest: { client: Client; history: History } | undefined;

  constructor(server: Server, role: Role, index: number) {
    this.#index = index;
    this.#newClient = () => new Client(server, role, `c${index + 1}`);
  }

  message(content: Pick<Message, 'event' | 'request' | 'number' | 'isRepeat'>): Message {
    const { event, request, number, isRepeat } = content;
    const key = JSON.stringify([event, request, number, isRepeat]);
    let message = this.#messages.get(key);
    if (!message) {
      const { high, low } = newFingerprint();
      message = { high, low, client: this.#index, event, request, number, isRepeat };
      this.#messages.set(key, message);
    }
    return message;
  }

  /** Runs the real code to learn what follows when `last` comes after `before`. */
  async extend(before: History, last: Message): Promise<History> {
    const client = this.#latest?.history === before ? this.#latest.client : await this.#replay(before);
    const { phase, isHeld, nextTimerAt, error, sent: requests } = await client.react(last.event);
    const { high, low } = phase === 'closed' ? this.#closed : newFingerprint();
    const sent = requests.map((request) => this.message(request));
    const history = { high, low, before, last, phase, isHeld, nextTimerAt, error, sent, next: undefined };
    before.next ??= new Map();
    before.next.set(last, history);
    this.#latest = { client, history };
    this.size++;
    return history;
  }

  async #replay(history: History): Promise<Client> {
    const steps: History[] = [];
    for (let step = history; step.before; step = step.before) steps.push(step);
    const client = this.#newClient();
    for (const step of steps.reverse()) {
      const { phase, sent } = await client.react(step.last.event);
      if (phase !== step.phase || sent.length !== step.sent.length)
        throw new Error('a client did something else when it was given the same events again');
    }
    return client;
  }
}
