// Tries every interleaving within the bounds, depth first. A state that has been seen is not searched again.
import { isolate } from '../isolate.ts';
import type { History, Message } from './histories.ts';
import { type Bounds, idOf, Model, type Move, type State } from './model.ts';
import type { Server } from './servers.ts';
import { newFingerprint, Visited } from './visited.ts';

export interface Result {
  /** The paths from the start to the end. It is rounded above 2^53. */
  interleavings: number;
  states: number;
  /** The different sequences of events that the real code was given. */
  histories: number;
  /** The search stops at the first. */
  violation?: { message: string; trace: string[] };
}

interface Frame {
  readonly state: State;
  readonly high: number;
  readonly low: number;
  readonly moves: Move[];
  /** How many of the moves have been tried, and the interleavings that they lead to. */
  tried: number;
  interleavings: number;
}

const LONGEST_PATH = 1000;
/** A fingerprint for each combination of the small numbers in a state. */
const COUNTERS = Array.from({ length: 2 ** 16 }, newFingerprint);

export function search(server: Server, bounds: Bounds): Promise<Result> {
  const model = new Model(server, bounds);
  const visited = new Visited();
  let running = 0;

  function extend(before: History, last: Message): Promise<History> {
    running = last.client;
    return model.histories[running].extend(before, last);
  }

  function result(interleavings: number, violation?: Result['violation']): Result {
    const histories = model.histories.reduce((sum, { size }) => sum + size, 0);
    return { interleavings, states: visited.size, histories, violation };
  }

  /** Counts the state's interleavings if it has been searched, and otherwise returns the frame that will. */
  function enter(state: State, parent?: Frame): Frame | undefined {
    const { clients, inFlight, record, lost, repeated, jumps, active } = state;
    const counters = COUNTERS[(lost << 13) | (repeated << 10) | (jumps << 5) | active];
    let high = (record.high + counters.high) | 0;
    let low = (record.low + counters.low) | 0;
    for (const client of clients) {
      high = (high + client.high) | 0;
      low = (low + client.low) | 0;
    }
    for (const message of inFlight) {
      high = (high + message.high) | 0;
      low = (low + message.low) | 0;
    }
    const known = visited.get(high, low);
    if (known === 0) return { state, high, low, moves: model.moves(state), tried: 0, interleavings: 0 };
    parent.interleavings += known;
    return undefined;
  }

  /** Searches until the real code has to run, and then returns nothing. */
  function advance(stack: Frame[]): Result | undefined {
    for (;;) {
      const frame = stack[stack.length - 1];
      if (frame.tried === frame.moves.length) {
        const interleavings = frame.interleavings || 1;
        visited.add(frame.high, frame.low, interleavings);
        stack.pop();
        if (stack.length === 0) return result(interleavings);
        stack[stack.length - 1].interleavings += interleavings;
        continue;
      }
      const state = model.apply(frame.state, frame.moves[frame.tried]);
      if (!state) return undefined;
      frame.tried++;
      const message =
        stack.length > LONGEST_PATH ? 'stuck: the clients never stop sending' : model.check(state);
      if (message) {
        const trace = stack.map(({ state, moves, tried }) => model.describe(state, moves[tried - 1]));
        return result(0, { message, trace });
      }
      const next = enter(state, frame);
      if (next) stack.push(next);
    }
  }

  return isolate({ random: () => 0.5, wallMs: () => 0, newId: () => idOf(running) }, async () => {
    const stack = [enter(await model.start(extend))];
    for (;;) {
      const outcome = advance(stack);
      if (outcome) return outcome;
      await extend(model.missing.before, model.missing.last);
    }
  });
}
