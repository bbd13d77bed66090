import { LockError, permanentError } from '../../core/errors.ts';
import type { Mode } from '../../core/modes.ts';
import type { Inspector, LockRow } from '../../engines/session/index.ts';
import type { SqlDatabase } from '../../kit/sql/dialect.ts';
import { viewInspector } from '../../kit/sql/lock-view.ts';
import { detailOf, ERROR } from './errors.ts';
import { sqlserverKey } from './keys.ts';

/** What our connections' application names start with. The owner follows. */
export const APP_NAME_PREFIX = 'holdfast ';

/** @see https://learn.microsoft.com/sql/relational-databases/system-dynamic-management-views/sys-dm-tran-locks-transact-sql#permissions */
const TO_SEE_LOCKS =
  'to see who holds a lock, GRANT VIEW SERVER STATE (on Azure SQL, VIEW DATABASE STATE; on its Basic, S0 and S1 tiers and in elastic pools, add the login to ##MS_ServerStateReader##)';
const TO_KILL =
  "to end the holder's session, GRANT ALTER ANY CONNECTION (on Azure SQL, KILL DATABASE CONNECTION)";

const SHOWN_CHARACTERS = 32;
const LOCKS = `SELECT resource_description, session_id, request_status, request_mode, program_name, login_name, host_name
  FROM sys.dm_tran_locks JOIN sys.dm_exec_sessions ON session_id = request_session_id
  WHERE resource_type = 'APPLICATION' AND resource_database_id = DB_ID()`;
const MODES: Readonly<Record<string, Mode>> = {
  IS: 'intent-shared',
  IX: 'intent-exclusive',
  S: 'shared',
  U: 'update',
  SIX: 'shared-intent-exclusive',
  UIX: 'shared-intent-exclusive',
};

export function sqlserverInspector(database: Pick<SqlDatabase, 'run'>): Inspector {
  return viewInspector({
    key(resource, part) {
      const key = sqlserverKey(resource, part);
      if (key.length <= SHOWN_CHARACTERS) return key;
      const message = `SQL Server shows only ${SHOWN_CHARACTERS} characters of a name, so it cannot tell who holds this one`;
      throw new LockError('UNSUPPORTED', message);
    },
    read: () => readLocks(database),
    async kill({ session }) {
      await database.run({ text: `KILL ${Number(session)}` }).catch((error: unknown) => {
        const number = detailOf(error, 'number');
        if (number === ERROR.noKillPermission) throw permanentError(TO_KILL, error);
        if (number !== ERROR.unknownSession) throw error;
      });
    },
  });
}

export async function readLocks(database: Pick<SqlDatabase, 'run'>): Promise<LockRow[]> {
  const rows = await database.run({ text: LOCKS }).catch((error: unknown) => {
    if (!ERROR.noViewPermission.some((number) => number === detailOf(error, 'number'))) throw error;
    throw permanentError(TO_SEE_LOCKS, error);
  });
  return rows.flatMap(([description, session, status, mode, program, login, host]) => {
    // The principal, of which 0 is `public`, then the name and its hash.
    const key = /^0:\[(.*)\]:\(\w+\)\s*$/s.exec(String(description))?.[1];
    if (key === undefined) return [];
    const owner = String(program).startsWith(APP_NAME_PREFIX)
      ? String(program).slice(APP_NAME_PREFIX.length)
      : `${login}@${host}`;
    const holder = { mode: MODES[String(mode)] ?? 'exclusive', owner };
    return { key, session: String(session), granted: status === 'GRANT', holder };
  });
}
