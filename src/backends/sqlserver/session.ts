import { permanentError, transientError } from '../../core/errors.ts';
import { covers, type Mode } from '../../core/modes.ts';
import type { LockCommand, ServerLock, Session } from '../../engines/session/index.ts';
import { deadlock } from '../../kit/sql/errors.ts';
import { detailOf } from './driver.ts';
import type { SqlserverLink } from './link.ts';

/**
 * What to ask for, in order. A second request adds to the first, and that is the only way to the sixth mode. It
 * starts with `Update`, which keeps out the same as `Shared` will then, so that two cannot deadlock halfway.
 */
const REQUESTS: Readonly<Record<Mode, readonly string[]>> = {
  null: [],
  'intent-shared': ['IntentShared'],
  'intent-exclusive': ['IntentExclusive'],
  shared: ['Shared'],
  update: ['Update'],
  'shared-intent-exclusive': ['Update', 'IntentExclusive'],
  exclusive: ['Exclusive'],
};

const STATUS = { granted: 0, grantedAfterWait: 1, timedOut: -1, cancelled: -2, deadlock: -3 };

/** `sp_getapplock` on one connection. */
export function sqlserverSession(link: SqlserverLink): Session {
  /** A cancel hits whatever is running, and only a request that blocks can be cancelled safely. */
  let isBlocked = false;

  /** Sends the steps as one batch, and gives the statuses of each. */
  async function send(steps: readonly LockCommand[], waitMs: number): Promise<number[][]> {
    const statements = steps.map((step, i) => statementsFor(step, `@p${i + 1}`));
    const text = ['DECLARE @status int;', ...statements.flat()].join('\n');
    const rows = await link.run({ text, values: [waitMs, ...steps.map(({ key }) => key)] });
    if (rows.length !== statements.flat().length) throw transientError('the server cut a lock request short');
    return statements.map(({ length }) =>
      rows.splice(0, length).map(([status]) => Number(status ?? Number.NaN)),
    );
  }

  async function apply(steps: readonly LockCommand[]): Promise<boolean[]> {
    const statuses = await send(steps, 0);
    const answers = statuses.map((ofStep) => ofStep.every(isSuccess));
    const halfTaken = steps.filter(
      ({ action }, i) => action === 'try' && !answers[i] && statuses[i]?.some(isSuccess),
    );
    if (halfTaken.length > 0) await unlock(halfTaken);
    return answers;
  }

  function unlock(targets: readonly ServerLock[]): Promise<boolean[]> {
    return apply(targets.map((target) => ({ ...target, action: 'unlock' })));
  }

  /** `undefined` if it was cancelled, which can hide a grant. */
  async function request(key: string, mode: string, waitMs: number): Promise<boolean | undefined> {
    isBlocked = true;
    try {
      const text = `DECLARE @status int;\n${getLock('@p1', mode)}`;
      const [[status] = []] = await link.run({ text, values: [waitMs, key] });
      return status === STATUS.cancelled ? undefined : isSuccess(Number(status ?? Number.NaN));
    } catch (error) {
      if (detailOf(error, 'code') === 'ECANCEL') return undefined;
      throw error;
    } finally {
      isBlocked = false;
    }
  }

  return {
    id: '1',
    client: link,
    apply,
    async wait(target, waitMs) {
      for (const [taken, mode] of REQUESTS[target.mode].entries()) {
        const isWon = await request(target.key, mode, waitMs);
        if (isWon) continue;
        if (taken > 0 || isWon === undefined) await unlock([target]);
        return false;
      }
      return true;
    },
    /** The server has no way down, and the core asks for no way up but to exclusive. */
    async convert({ key, mode }, _from, waitMs) {
      if (!covers(mode, 'exclusive')) return false;
      const isWon = await request(key, 'Exclusive', waitMs);
      if (isWon !== undefined) return isWon;
      const [[held] = []] = await link.run({ text: `SELECT ${modeOf('@p0')} AS held`, values: [key] });
      return held === 'Exclusive';
    },
    async interrupt() {
      if (isBlocked) link.cancel();
    },
    ping: async () => String((await link.run({ text: 'SELECT 1 AS one' }))[0]?.[0]),
    close: () => link.close(),
  };
}

/** Each selects one status, as `sp_getapplock` would give it. `@p0` is the time to wait. */
function statementsFor({ action, mode }: LockCommand, name: string): string[] {
  const requests = REQUESTS[mode];
  if (action === 'try') return requests.map((request) => getLock(name, request));
  if (action === 'probe')
    return requests.map(
      (request) => `SELECT APPLOCK_TEST('public', ${name}, '${request}', 'Session') - 1 AS status;`,
    );
  // Grants are counted, and to release one too many is an error.
  const release = `SET @status = ${STATUS.timedOut};
WHILE ${modeOf(name)} <> 'NoLock' EXEC @status = sp_releaseapplock @Resource = ${name}, @LockOwner = 'Session';
SELECT @status AS status;`;
  return requests.length > 0 ? [release] : [];
}

function getLock(name: string, mode: string): string {
  return `EXEC @status = sp_getapplock @Resource = ${name}, @LockMode = '${mode}', @LockOwner = 'Session', @LockTimeout = @p0;
SELECT @status AS status;`;
}

function modeOf(name: string): string {
  return `APPLOCK_MODE('public', ${name}, 'Session')`;
}

function isSuccess(status: number): boolean {
  if (status === STATUS.granted || status === STATUS.grantedAfterWait) return true;
  if (status === STATUS.timedOut) return false;
  if (status === STATUS.cancelled) throw transientError('the server cancelled a lock request');
  if (status === STATUS.deadlock) throw deadlock();
  throw permanentError(`SQL Server refused a lock request with status ${status}`);
}
