import type { Wait } from '../../core/wait.ts';
import type { Cancel, Clock } from '../../util/clock.ts';
import { wallMs } from '../../util/unfaked.ts';
import type { ServerLock, Session, SessionTiming } from './adapter.ts';
import type { Pipeline } from './pipeline.ts';

/** A blocked connection cannot be pinged, so this bounds how long a dead one goes unnoticed. */
const DEFAULT_MAX_WAIT_MS = 30_000;
/** A wait that has run out of time is about to end by itself, unless the server rounded its time up. */
const FIRST_INTERRUPT_MS = 10;
const NEXT_INTERRUPT_MS = 50;

/** A request that queues at the server. */
export interface BlockingCall {
  request(session: Session): Promise<boolean>;
  readonly waitMs: number;
  /** The lock to free if the request fails. */
  readonly mayTake?: ServerLock;
}

/**
 * Returns how long the next call may block: about `limitMs` at most, and no longer than the caller will wait.
 * 0 means that the server cannot count so short a time, and the caller has to poll.
 */
export function nextWaitMs(wait: Wait, limitMs: number, timing: SessionTiming = {}): number {
  const { maxWaitMs = DEFAULT_MAX_WAIT_MS, waitUnitMs = 1 } = timing;
  const sliceMs = nextSliceMs(Math.min(limitMs, maxWaitMs), wait.elapsedMs, wallMs());
  const waitMs = Math.min(Math.max(sliceMs, waitUnitMs), Math.max(1, wait.remainingMs));
  return Math.floor(Math.ceil(waitMs) / waitUnitMs) * waitUnitMs;
}

/**
 * Splits a long wait into slices of about `sliceMs`. A waiter whose slice ends goes to the back of the server's
 * queue. So all slices end together by the wall clock, the oldest waiter's first, and the queue keeps its order.
 */
export function nextSliceMs(sliceMs: number, waitedMs: number, wallMs: number): number {
  const leastMs = sliceMs / 2;
  const boundaryMs = leastMs + sliceMs - ((wallMs + leastMs) % sliceMs);
  const seniority = Math.log1p((waitedMs + boundaryMs) / 1000);
  return boundaryMs - Math.min(seniority / 40, 0.25) * sliceMs;
}

/** Makes a call that may block, and interrupts it when `wait` is over. */
export function block(pipeline: Pipeline, clock: Clock, call: BlockingCall, wait: Wait): Promise<boolean> {
  const request = async (session: Session): Promise<boolean> => {
    if (wait.over && call.waitMs > 0) return false;
    // The answer is not overdue until the time that was asked for has passed.
    pipeline.silentMs = -call.waitMs;
    let interrupted: Promise<void> | undefined;
    let cancelTimer: Cancel | undefined;
    let isBlocked = true;
    const interruptIn = (delayMs: number): void => {
      if (!isBlocked) return;
      cancelTimer = clock.after(delayMs, () => {
        const again = (): void => interruptIn(NEXT_INTERRUPT_MS);
        interrupted = session.interrupt?.().then(again, again);
      });
    };
    const stopListening = wait.onOver(() => {
      pipeline.silentMs = 0;
      interruptIn(wait.abandoned ? 0 : FIRST_INTERRUPT_MS);
    });
    try {
      return await call.request(session);
    } finally {
      isBlocked = false;
      stopListening();
      cancelTimer?.();
      // An interrupt cancels whatever is running when it arrives, so nothing else may be sent before it has.
      if (interrupted) await interrupted;
    }
  };
  return pipeline.call(request, call.mayTake, wait);
}
