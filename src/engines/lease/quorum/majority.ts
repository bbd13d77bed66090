import { isTransient, permanentError, transientError } from '../../../core/errors.ts';
import type { Cancel, Clock } from '../../../util/clock.ts';

/** How long to wait for the other servers once a majority has answered without deciding the outcome. */
const GRACE_MS = 200;

/** Returns the outcome if these answers decide it. `isFinal` means that no more answers will be awaited. */
export type Decide<T, R> = (answers: readonly T[], isFinal: boolean) => R | undefined;

export function majorityOf(servers: number): number {
  return Math.floor(servers / 2) + 1;
}

/** Settles as soon as the outcome is known, so that a dead or hanging minority delays nothing. */
export function awaitMajority<T, R>(
  clock: Clock,
  requests: readonly Promise<T>[],
  decide: Decide<T, R>,
): Promise<R> {
  const majority = majorityOf(requests.length);
  const answers: T[] = [];
  const errors: unknown[] = [];
  let cancelGrace: Cancel | undefined;
  let isSettled = false;

  return new Promise<R>((resolve, reject) => {
    const tally = (isLate: boolean): void => {
      if (isSettled) return;
      const isComplete = answers.length + errors.length === requests.length;
      const outcome = answers.length >= majority ? decide(answers, isLate || isComplete) : undefined;
      isSettled = outcome !== undefined || isComplete || errors.length > requests.length - majority;
      if (outcome !== undefined) resolve(outcome);
      else if (isSettled) reject(noMajority(requests.length, errors));
      else if (answers.length >= majority) cancelGrace ??= clock.after(GRACE_MS, () => tally(true));
    };
    for (const request of requests) {
      request
        .then(
          (answer) => answers.push(answer),
          (error: unknown) => errors.push(error),
        )
        .then(() => tally(false));
    }
  }).finally(() => cancelGrace?.());
}

/** Resolves once a majority of the servers are ready. */
export async function majorityReady(
  clock: Clock,
  servers: readonly { ready(): Promise<unknown> }[],
): Promise<void> {
  const requests = servers.map((server) => server.ready());
  await awaitMajority(clock, requests, () => true);
}

function noMajority(servers: number, errors: readonly unknown[]): unknown {
  const permanent = errors.filter((error) => !isTransient(error));
  const message = `${errors.length} of the ${servers} Redis servers failed, and the rest made no majority`;
  if (permanent.length <= servers - majorityOf(servers)) return transientError(message, errors[0]);
  return permanent.find((error) => Object(error).code === 'INVALID') ?? permanentError(message, permanent[0]);
}
