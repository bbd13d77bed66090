import type { Context } from '../../core/contracts.ts';
import { awaitMajority, majorityOf, majorityReady } from '../../engines/lease/quorum/majority.ts';
import { ignore } from '../../util/errors.ts';
import type { Records } from '../format.ts';

/** How long a failed attempt waits for its locks to be undone. A slower server finishes in the background. */
const UNDO_MS = 200;

/** Redlock on another library's records: each operation runs on every server, and counts if a majority agree. */
export function quorum(servers: readonly Records[], { clock, background }: Context): Records {
  const majority = majorityOf(servers.length);

  /** Returns nothing while the servers that have not answered could still decide it. */
  function decide(answers: readonly boolean[]): boolean | undefined {
    const successes = answers.filter(Boolean).length;
    if (successes >= majority) return true;
    return answers.length - successes > servers.length - majority ? false : undefined;
  }

  /** An undecided outcome counts as `false`. That is safe for taking and dropping, but would lose a lock on renewal. */
  function succeeds(requests: readonly Promise<boolean>[]): Promise<boolean> {
    return awaitMajority(
      clock,
      requests,
      (answers, isFinal) => decide(answers) ?? (isFinal ? false : undefined),
    );
  }

  return {
    ready: () => majorityReady(clock, servers),
    async take(lease) {
      const takes = servers.map((server) => server.take(lease));
      if (await succeeds(takes)) return true;
      const undone = Promise.allSettled(
        servers.map(async (server, at) => (await takes[at]?.catch(() => true)) && server.drop(lease)),
      ).then(ignore);
      background(undone);
      await clock.within(UNDO_MS, undone, ignore);
      return false;
    },
    renew(lease) {
      const renewals = servers.map((server) => server.renew(lease));
      return awaitMajority(clock, renewals, decide);
    },
    drop(lease) {
      const drops = servers.map((server) => server.drop(lease));
      background(Promise.allSettled(drops));
      return succeeds(drops);
    },
    close: () => Promise.all(servers.map((server) => server.close())),
  };
}
