import { keepAlive } from '../util/keep-alive.ts';
import { LockError, transientError } from './errors.ts';
import { type Name, showName } from './names.ts';
import { timeoutError } from './retry.ts';
import type { Runtime } from './runtime.ts';
import type { EventSubject } from './types.ts';

/** How long a caller waits for a release while the server is silent. */
const RELEASE_LIMIT_MS = 5000;

/** Whether the server still had the hold, or why that is unknown. */
export type ReleaseOutcome = boolean | { readonly error: unknown };

/**
 * Waits for a release that began at `startedAt`, until the server has gone silent or until `latest`. The release
 * then goes on in the background. Resolves with what `conclude` makes of the outcome.
 */
export function awaitRelease<T>(
  runtime: Runtime,
  released: Promise<boolean>,
  startedAt: number,
  latest: number,
  conclude: (outcome: ReleaseOutcome) => T | Promise<T>,
): Promise<T> {
  keepAlive.hold();
  return new Promise((resolve) => {
    let isSettled = false;
    const settle = (outcome: ReleaseOutcome): void => {
      // `close()` releases everything at once. Each release that lands shows that the rest are worth waiting for.
      if (outcome === true && runtime.closed) runtime.scheduler.noteProgress();
      if (isSettled) return;
      isSettled = true;
      cancelTimer();
      keepAlive.release();
      resolve(conclude(outcome));
    };
    const giveUp = (): void => {
      runtime.background(released);
      settle({ error: timeoutError(runtime.clock.now() - startedAt) });
    };
    const cancelTimer = runtime.scheduler.afterSilence(startedAt, RELEASE_LIMIT_MS, giveUp, latest);
    released.then(settle, (error: unknown) => settle({ error }));
  });
}

/** Emits the hold's last event. Returns a loss only if the server said that the hold had ended: silence is no loss. */
export function reportRelease(
  { events, clock }: Runtime,
  subject: EventSubject,
  outcome: ReleaseOutcome,
  grantedAt: number,
  startedAt: number,
): LockError | undefined {
  const loss = outcome === false ? lossError(subject.name, 'the server no longer had it') : undefined;
  if (!events.wanted) return loss;
  const heldMs = startedAt - grantedAt;
  if (loss) events.emit(subject, { type: 'lost', heldMs, error: loss });
  else if (typeof outcome === 'object') {
    const error = transientError(
      `the release of lock ${showName(subject.name)} was not confirmed`,
      outcome.error,
    );
    events.emit(subject, { type: 'lost', heldMs, error });
  } else events.emit(subject, { type: 'released', heldMs, releaseMs: clock.now() - startedAt });
  return loss;
}

export function lossError(name: Name, reason: string, cause?: unknown): LockError {
  return new LockError('LOST', `lock ${showName(name)} was lost: ${reason}`, { cause, lockName: name });
}
