import type { Context } from '../../core/contracts.ts';
import { awaitMajority, majorityOf } from '../../engines/lease/quorum/majority.ts';
import { ignore } from '../../util/errors.ts';
import type { Records } from '../format.ts';

/** How long a failed attempt stays to see its votes withdrawn. A slower server finishes in the background. */
const UNDO_MS = 200;

/** Redlock: each step runs on every server, and counts if a majority agree. */
export function quorum(servers: readonly Records[], { clock, background }: Context): Records {
  const majority = majorityOf(servers.length);

  function verdict(answers: readonly boolean[]): boolean | undefined {
    const ayes = answers.filter(Boolean).length;
    if (ayes >= majority) return true;
    return answers.length - ayes > servers.length - majority ? false : undefined;
  }

  /** Where no harm comes of it, a vote that the missing servers leave open counts as a no. */
  function count(votes: readonly Promise<boolean>[]): Promise<boolean> {
    return awaitMajority(
      clock,
      votes,
      (answers, isFinal) => verdict(answers) ?? (isFinal ? false : undefined),
    );
  }

  return {
    ready: () =>
      awaitMajority(
        clock,
        servers.map((server) => server.ready()),
        () => true,
      ),
    async take(ticket) {
      const votes = servers.map((server) => server.take(ticket));
      if (await count(votes)) return true;
      const undone = Promise.allSettled(
        servers.map(async (server, at) => (await votes[at]?.catch(() => true)) && server.drop(ticket)),
      ).then(ignore);
      background(undone);
      await clock.within(UNDO_MS, undone, ignore);
      return false;
    },
    renew: (ticket) =>
      awaitMajority(
        clock,
        servers.map((server) => server.renew(ticket)),
        verdict,
      ),
    drop(ticket) {
      const drops = servers.map((server) => server.drop(ticket));
      background(Promise.allSettled(drops));
      return count(drops);
    },
    close: () => Promise.all(servers.map((server) => server.close())),
  };
}
