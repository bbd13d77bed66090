import { permanentError, transientError } from '../../core/errors.ts';
import { covers, type Mode } from '../../core/modes.ts';
import type { LockCommand, ServerLock, Session } from '../../engines/session/index.ts';
import { deadlock } from '../../kit/sql/errors.ts';
import type { SqlserverConnection } from './connection.ts';
import { detailOf } from './errors.ts';

/**
 * The server's modes to request for each of ours, in order. The sixth exists only as the union of two requests. It
 * starts with `Update` and not `Shared`, so that two sessions cannot each get the first half and deadlock.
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

/** @see https://learn.microsoft.com/sql/relational-databases/system-stored-procedures/sp-getapplock-transact-sql */
const STATUS = { granted: 0, grantedAfterWait: 1, timedOut: -1, cancelled: -2, deadlock: -3 };
/** The server reuses a session's number at once, so the time of the login goes with it. Any user may see their own row. */
const SESSION_ID = `SELECT CONCAT(session_id, ' ', CONVERT(NVARCHAR(30), login_time, 126)) AS session_key
  FROM sys.dm_exec_sessions WHERE session_id = @@SPID`;

/** `sp_getapplock` on one connection. */
export async function startSession(connection: SqlserverConnection): Promise<Session> {
  const ping = async (): Promise<string> => String((await connection.run({ text: SESSION_ID }))[0]?.[0]);
  /** A cancel hits whatever is running, and only a request that blocks can be cancelled safely. */
  let isBlocked = false;

  /** Sends the commands as one batch, and returns the statuses of each. */
  async function send(commands: readonly LockCommand[], waitMs: number): Promise<number[][]> {
    const statements = commands.map((command, i) => statementsFor(command, `@p${i + 1}`));
    const text = ['DECLARE @status int;', ...statements.flat()].join('\n');
    const rows = await connection.run({ text, values: [waitMs, ...commands.map(({ key }) => key)] });
    if (rows.length !== statements.flat().length) throw transientError('the server cut a lock request short');
    return statements.map(({ length }) =>
      rows.splice(0, length).map(([status]) => Number(status ?? Number.NaN)),
    );
  }

  async function apply(commands: readonly LockCommand[]): Promise<boolean[]> {
    const statuses = await send(commands, 0);
    const answers = statuses.map((ofCommand) => ofCommand.every(isSuccess));
    const halfTaken = commands.filter(
      ({ action }, i) => action === 'try' && !answers[i] && statuses[i]?.some(isSuccess),
    );
    if (halfTaken.length > 0) await unlock(halfTaken);
    return answers;
  }

  function unlock(locks: readonly ServerLock[]): Promise<boolean[]> {
    return apply(locks.map((lock) => ({ ...lock, action: 'unlock' })));
  }

  /** Returns `undefined` if it was cancelled, which can hide a grant. */
  async function request(key: string, mode: string, waitMs: number): Promise<boolean | undefined> {
    isBlocked = true;
    try {
      const text = `DECLARE @status int;\n${getLock('@p1', mode)}`;
      const [[status] = []] = await connection.run({ text, values: [waitMs, key] });
      return status === STATUS.cancelled ? undefined : isSuccess(Number(status ?? Number.NaN));
    } catch (error) {
      if (detailOf(error, 'code') === 'ECANCEL') return undefined;
      throw error;
    } finally {
      isBlocked = false;
    }
  }

  return {
    id: await ping(),
    client: connection,
    apply,
    async wait(lock, waitMs) {
      for (const [taken, mode] of REQUESTS[lock.mode].entries()) {
        const isGranted = await request(lock.key, mode, waitMs);
        if (isGranted) continue;
        if (taken > 0 || isGranted === undefined) await unlock([lock]);
        return false;
      }
      return true;
    },
    /** The server cannot downgrade, and the engine upgrades only to exclusive. */
    async convert({ key, mode }, _from, waitMs) {
      if (!covers(mode, 'exclusive')) return false;
      const isGranted = await request(key, 'Exclusive', waitMs);
      if (isGranted !== undefined) return isGranted;
      const [[held] = []] = await connection.run({ text: `SELECT ${modeOf('@p0')} AS held`, values: [key] });
      return held === 'Exclusive';
    },
    async interrupt() {
      if (isBlocked) connection.cancel();
    },
    ping,
    close: () => connection.close(),
  };
}

/** Each selects one status, as `sp_getapplock` would return it. `@p0` is the time to wait. */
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
