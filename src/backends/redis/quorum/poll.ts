import { isTransient, permanentError, transientError } from '../../../core/errors.ts';
import type { Cancel, Clock } from '../../../util/clock.ts';

/** How long the other servers may keep the outcome open once a majority has answered. */
const GRACE_MS = 200;

/** Gives the outcome if these answers decide it. `isFinal` says that no more are worth waiting for. */
export type Count<T, R> = (answers: readonly T[], isFinal: boolean) => R | undefined;

export function majorityOf(servers: number): number {
  return Math.floor(servers / 2) + 1;
}

/** Settles as soon as the outcome is known, so that a dead or hanging minority delays nothing. */
export function poll<T, R>(clock: Clock, asked: readonly Promise<T>[], count: Count<T, R>): Promise<R> {
  const majority = majorityOf(asked.length);
  const answers: T[] = [];
  const errors: unknown[] = [];
  let cancelGrace: Cancel | undefined;
  let isSettled = false;

  return new Promise<R>((resolve, reject) => {
    const tally = (isLate: boolean): void => {
      if (isSettled) return;
      const isComplete = answers.length + errors.length === asked.length;
      const outcome = answers.length >= majority ? count(answers, isLate || isComplete) : undefined;
      isSettled = outcome !== undefined || isComplete || errors.length > asked.length - majority;
      if (outcome !== undefined) resolve(outcome);
      else if (isSettled) reject(noMajority(asked.length, errors));
      else if (answers.length >= majority) cancelGrace ??= clock.after(GRACE_MS, () => tally(true));
    };
    for (const request of asked) {
      request
        .then(
          (answer) => answers.push(answer),
          (error: unknown) => errors.push(error),
        )
        .then(() => tally(false));
    }
  }).finally(() => cancelGrace?.());
}

function noMajority(servers: number, errors: readonly unknown[]): unknown {
  const lasting = errors.filter((error) => !isTransient(error));
  const message = `${errors.length} of the ${servers} Redis servers failed, and the rest made no majority`;
  if (lasting.length <= servers - majorityOf(servers)) return transientError(message, errors[0]);
  return lasting.find((error) => Object(error).code === 'INVALID') ?? permanentError(message, lasting[0]);
}
