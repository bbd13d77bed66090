import { transientError } from '../../core/errors.ts';
import type { LockCommand, ServerLock, Session } from '../../engines/session/index.ts';
import type { Statement } from '../../kit/sql/dialect.ts';
import { deadlock } from '../../kit/sql/errors.ts';
import type { LinkPool } from '../shared/link.ts';
import { ERRNO, errnoOf } from './driver.ts';
import { databaseTag, lockName } from './keys.ts';
import { hex, type MysqlLink } from './link.ts';
import type { Server } from './server.ts';

/** Larger batches come in too many shapes to keep prepared. */
const LONGEST_PREPARED = 2;

/** `GET_LOCK` on one connection. `others` are for interrupting it. */
export function mysqlSession(link: MysqlLink, server: Server, others: LinkPool<MysqlLink>): Session {
  const tag = databaseTag(server.database);
  let blockedOn: string | undefined;

  /** Each gives 1 or 0, or NULL if it failed. */
  function expression(action: LockCommand['action'], name: string): string {
    if (action === 'unlock') return `RELEASE_LOCK(${name}) <=> 1`;
    if (action === 'probe') return `IS_FREE_LOCK(${name})`;
    // The server would grant it again to a connection that has it, and the user's may have other tenants.
    return link.isLent ? `IF(IS_FREE_LOCK(${name}), GET_LOCK(${name}, 0), 0)` : `GET_LOCK(${name}, 0)`;
  }

  /** One column of digits, since describing a column costs the server and the driver more than a lock does. */
  function batch(steps: readonly LockCommand[]): Statement {
    const isPrepared = steps.length <= LONGEST_PREPARED && !link.isLent;
    const parts = steps.map((step) => expression(step.action, isPrepared ? '?' : hex(lockName(step, tag))));
    const text = `SELECT CONCAT(${parts.join(', ')}) AS answers`;
    return isPrepared ? { text, values: steps.map((step) => lockName(step, tag)) } : { text };
  }

  async function apply(steps: readonly LockCommand[]): Promise<boolean[]> {
    const [row] = await link.select(batch(steps));
    const answers = String(row?.[0] ?? '');
    if (answers.length !== steps.length) throw transientError('the server cut a lock request short');
    return steps.map((_, i) => answers[i] === '1');
  }

  async function wait(target: ServerLock, waitMs: number): Promise<boolean> {
    const name = hex(lockName(target, tag));
    // MySQL counts whole seconds, but will cut a statement short to the millisecond.
    blockedOn = server.isMariadb
      ? `SELECT GET_LOCK(${name}, ${waitMs / 1000}) AS answer`
      : `SELECT /*+ MAX_EXECUTION_TIME(${waitMs}) */ GET_LOCK(${name}, ${Math.ceil(waitMs / 1000)}) AS answer`;
    try {
      const [[answer] = []] = await link.select({ text: blockedOn });
      if (answer !== null) return Number(answer) === 1;
    } catch (error) {
      const errno = errnoOf(error);
      if (errno === ERRNO.userLockDeadlock || errno === ERRNO.deadlock) throw deadlock(error);
      if (errno !== ERRNO.timeLimit && errno !== ERRNO.interrupted) throw error;
    } finally {
      blockedOn = undefined;
    }
    // It was cut short, perhaps just after the grant.
    await apply([{ ...target, action: 'unlock' }]);
    return false;
  }

  /** After a failover, or through a balancer, the same id may be a stranger's. So the statement must match too. */
  function interrupt(): Promise<void> {
    return others.use(async (other) => {
      const text = `SELECT 1 FROM information_schema.PROCESSLIST WHERE ID = ${server.sessionId} AND INFO = ${hex(blockedOn ?? '')}`;
      const [isWaiting] = await other.select({ text });
      if (isWaiting && blockedOn) await other.select({ text: `KILL QUERY ${server.sessionId}` });
    });
  }

  return {
    id: String(server.sessionId),
    client: link,
    apply,
    wait,
    interrupt,
    isQueuedBehindUser: () => link.isOccupied,
    ping: async () => String((await link.select({ text: 'SELECT CONNECTION_ID()' }))[0]?.[0]),
    close: () => link.close(),
  };
}
