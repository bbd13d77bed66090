import type { Session, Step, Target } from '../../engines/session/index.ts';
import { ignore } from '../../util/errors.ts';

/** A session on a connection of the user's. That stays open, so closing has to free each lock by name. */
export function lentSession(session: Session): Session {
  /** All that is held, or may be. */
  const taken = new Map<string, Target>();
  let pending: Promise<unknown> = Promise.resolve();

  function track<T>(call: Promise<T>): Promise<T> {
    pending = call.catch(ignore);
    return call;
  }

  async function apply(steps: readonly Step[]): Promise<readonly boolean[]> {
    for (const step of steps) if (step.action === 'try') taken.set(step.key, step);
    const answers = await session.apply(steps);
    for (const [i, step] of steps.entries()) {
      if (step.action === 'try' && answers[i]) taken.set(step.key, step);
      else taken.delete(step.key);
    }
    return answers;
  }

  async function wait(target: Target, waitMs: number): Promise<boolean> {
    taken.set(target.key, target);
    const isWon = await session.wait(target, waitMs);
    if (!isWon) taken.delete(target.key);
    return isWon;
  }

  return {
    // Unless the driver can tell, any silence may be a long statement of the user's.
    isOccupied: () => true,
    ...session,
    apply: (steps) => track(apply(steps)),
    wait: (target, waitMs) => track(wait(target, waitMs)),
    async close() {
      await pending;
      for (const target of taken.values())
        await session.apply([{ ...target, action: 'unlock' }]).catch(ignore);
      await session.close();
    },
  };
}
