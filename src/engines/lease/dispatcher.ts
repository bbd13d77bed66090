import type { Context } from '../../core/contracts.ts';
import { permanentError } from '../../core/errors.ts';
import type { Resource } from '../../core/names.ts';
import { withTimeout } from '../../core/retry.ts';
import type { Admission } from '../../core/scheduler.ts';
import { ChurnMap } from '../../util/churn-map.ts';
import type { Cancel } from '../../util/clock.ts';
import { ignore } from '../../util/errors.ts';
import type { Call } from './call.ts';
import { CallTimeouts } from './call-timeouts.ts';
import type { Answer } from './messages.ts';
import type { Batch, BatchProtocol, LeaseProtocol } from './protocol.ts';

/** A record's next batch waits at least this long for an unanswered one, but not for ever: it may carry a renewal. */
const OVERTAKE_AFTER_MS = 250;

/** The calls for one record that are not in a batch yet. */
interface RecordQueue {
  readonly resource: Resource;
  calls: Call[];
  /** Set while the next batch is in the scheduler's queue. */
  admission: Admission | undefined;
  /** The batch in flight, unless it has been overtaken. */
  running: RunningBatch | undefined;
  cancelOvertake: Cancel | undefined;
}

interface RunningBatch {
  calls: Call[];
  /** When it started, or when the last of its round trips so far ended. */
  activeAt: number;
}

/**
 * Sends calls to the server through the scheduler. A `LeaseProtocol` gets them one by one. A `BatchProtocol` gets all
 * the calls for one record together, as one scheduled request, and one batch at a time.
 */
export class Dispatcher {
  readonly #context: Context;
  readonly #protocol: LeaseProtocol<unknown> | BatchProtocol<unknown>;
  readonly #timeouts: CallTimeouts;
  readonly #queues = new ChurnMap<RecordQueue>();
  #roundTripMs: number | undefined;
  #isClosed = false;

  constructor(context: Context, protocol: LeaseProtocol<unknown> | BatchProtocol<unknown>) {
    this.#context = context;
    this.#protocol = protocol;
    this.#timeouts = new CallTimeouts(context);
  }

  send(call: Call): void {
    const protocol = this.#protocol;
    if ('applyAll' in protocol) this.#enqueue(protocol, call);
    else this.#sendAlone(protocol, call);
  }

  /** Schedules a request that is not about an entry. Its timeout starts when it is admitted. */
  run<T>(request: () => Promise<T>, admission?: Admission): Promise<T> {
    const { clock, scheduler } = this.#context;
    return new Promise((resolve, reject) => {
      const start = (): Promise<T> => {
        const answer = request();
        withTimeout(clock, answer).then(resolve, reject);
        return answer;
      };
      scheduler.run(start, admission).catch(reject);
    });
  }

  /** From now on, calls are rejected when their turn comes. */
  close(): void {
    this.#isClosed = true;
    this.#timeouts.close();
  }

  #sendAlone(protocol: LeaseProtocol<unknown>, call: Call): void {
    const { scheduler } = this.#context;
    if (scheduler.tryStart(call)) this.#apply(protocol, call);
    else
      scheduler.enqueue({
        admission: call,
        start: () => this.#apply(protocol, call),
        reject: () => call.drop(),
      });
  }

  #apply(protocol: LeaseProtocol<unknown>, call: Call): void {
    const { clock, scheduler } = this.#context;
    let answered: Promise<Answer>;
    try {
      if (this.#isClosed) throw closedError();
      this.#timeouts.start(call, clock.now());
      answered = protocol.apply(call.acquisition.resource, call.request, call.acquisition);
    } catch (error) {
      answered = Promise.reject(error);
    }
    answered.then(
      (answer) => {
        scheduler.finish(call);
        call.resolve(answer);
      },
      (error: unknown) => {
        scheduler.finish(call, error);
        if (call.isQueued && !call.isWanted()) call.drop();
        else call.reject(error);
      },
    );
  }

  #enqueue(protocol: BatchProtocol<unknown>, call: Call): void {
    const { resource } = call.acquisition;
    let queue = this.#queues.get(resource.key);
    if (!queue) {
      queue = { resource, calls: [], admission: undefined, running: undefined, cancelOvertake: undefined };
      this.#queues.set(resource.key, queue);
    }
    queue.calls.push(call);
    if (queue.running) queue.cancelOvertake ??= this.#planOvertake(protocol, queue, queue.running);
    else if (!queue.admission || (call.isUrgent && !queue.admission.isUrgent))
      this.#schedule(protocol, queue, call.isUrgent);
  }

  /** Asks the scheduler to start the record's next batch, in place of any less urgent admission. */
  #schedule(protocol: BatchProtocol<unknown>, queue: RecordQueue, isUrgent: boolean): void {
    const admission: Admission = { isUrgent, isWanted: () => queue.admission === admission };
    queue.admission = admission;
    this.#context.scheduler.run(() => this.#runBatch(protocol, queue), admission).catch(ignore);
  }

  async #runBatch(protocol: BatchProtocol<unknown>, queue: RecordQueue): Promise<void> {
    const running: RunningBatch = { calls: [], activeAt: this.#context.clock.now() };
    queue.admission = undefined;
    queue.running = running;
    const batch: Batch<unknown> = {
      items: () => this.#collect(queue, running),
      onRoundTrip: () => this.#onRoundTrip(running),
      roundTripMs: () => this.#roundTripMs ?? 0,
    };
    try {
      const answers = await protocol.applyAll(queue.resource, batch);
      for (const [index, call] of running.calls.entries()) call.resolve(answers[index] as Answer);
    } catch (error) {
      for (const call of running.calls) call.reject(error);
      throw error;
    } finally {
      if (queue.running === running) this.#advance(protocol, queue);
    }
  }

  /** Adds the queued calls to the batch, and drops those that nobody wants any more. */
  #collect(queue: RecordQueue, running: RunningBatch): readonly Call[] {
    const calls = queue.running === running ? running.calls.concat(queue.calls.splice(0)) : running.calls;
    running.calls = [];
    for (const call of calls) {
      if (!call.isWanted()) call.drop();
      else if (this.#isClosed) call.reject(closedError());
      else {
        if (call.isQueued) this.#timeouts.start(call, running.activeAt);
        running.calls.push(call);
      }
    }
    return running.calls;
  }

  #onRoundTrip(running: RunningBatch): void {
    const now = this.#context.clock.now();
    const sampleMs = now - running.activeAt;
    const estimateMs = this.#roundTripMs ?? sampleMs;
    // A moving average, in which a stall counts as only a slow answer.
    this.#roundTripMs = (2 * estimateMs + Math.min(sampleMs, 3 * estimateMs + 1)) / 3;
    running.activeAt = now;
    for (const call of running.calls) call.activeAt = now;
  }

  #planOvertake(protocol: BatchProtocol<unknown>, queue: RecordQueue, running: RunningBatch): Cancel {
    const { activeAt } = running;
    const timeoutMs = queue.calls[0]?.acquisition.timeoutMs ?? Infinity;
    const limitMs = Math.max(OVERTAKE_AFTER_MS, Math.min(2 * (this.#roundTripMs ?? 0), timeoutMs / 3));
    return this.#context.clock.at(activeAt + limitMs, () => {
      if (queue.calls.length === 0) queue.cancelOvertake = undefined;
      else if (running.activeAt === activeAt) this.#advance(protocol, queue);
      else queue.cancelOvertake = this.#planOvertake(protocol, queue, running);
    });
  }

  /** Stops waiting for the running batch, and schedules the next if there are calls for it. */
  #advance(protocol: BatchProtocol<unknown>, queue: RecordQueue): void {
    queue.running = undefined;
    queue.cancelOvertake?.();
    queue.cancelOvertake = undefined;
    const isUrgent = queue.calls.some((call) => call.isUrgent);
    if (queue.calls.length > 0) this.#schedule(protocol, queue, isUrgent);
    else this.#queues.delete(queue.resource.key);
  }
}

function closedError(): Error {
  return permanentError('the connection has been closed');
}
