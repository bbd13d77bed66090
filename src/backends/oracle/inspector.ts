import { permanentError } from '../../core/errors.ts';
import type { Inspector, LockRow } from '../../engines/session/index.ts';
import type { SqlDatabase } from '../../kit/sql/dialect.ts';
import { viewInspector } from '../../kit/sql/lock-view.ts';
import { MODES } from './dbms-lock.ts';
import { errorNumberOf, isUnknownTable, ORA } from './errors.ts';
import { keyOf, keyOfNumber } from './keys.ts';

const LOCKS = `SELECT a.name, l.id1, l.lmode, l.request, l.ctime, s.sid, s.serial#, s.inst_id,
    NVL(s.client_identifier, s.username || '@' || s.machine) AS owner
  FROM gv$lock l
  JOIN gv$session s ON s.sid = l.sid AND s.inst_id = l.inst_id
  LEFT JOIN sys.dbms_lock_allocated a ON a.lockid = l.id1
  WHERE l.type = 'UL'`;

export function oracleInspector(database: Pick<SqlDatabase, 'run'>): Inspector {
  return viewInspector({
    key: keyOf,
    read: () => readLocks(database),
    async kill({ session }) {
      await database
        .run({ text: `ALTER SYSTEM KILL SESSION '${session}' IMMEDIATE` })
        .catch((error: unknown) => {
          const number = errorNumberOf(error);
          if (number !== ORA.unknownSession && number !== ORA.markedForKill) throw error;
        });
    },
  });
}

export async function readLocks(database: Pick<SqlDatabase, 'run'>): Promise<LockRow[]> {
  const rows = await database.run({ text: LOCKS }).catch((error: unknown) => {
    if (!isUnknownTable(error)) throw error;
    const views = 'SYS.GV_$LOCK, SYS.GV_$SESSION and SYS.DBMS_LOCK_ALLOCATED';
    throw permanentError(`to see who holds a lock, GRANT SELECT on ${views}`, error);
  });
  return rows.flatMap(([name, id, held, wanted, seconds, sid, serial, instance, owner]) => {
    const key = name === null ? keyOfNumber(id) : String(name);
    const session = `${Number(sid)},${Number(serial)},@${Number(instance)}`;
    const since = new Date(Date.now() - Number(seconds) * 1000);
    // A session that is converting both holds and waits.
    return [held, wanted].flatMap((number, i) => {
      const mode = MODES[Number(number) - 1];
      return mode ? { key, session, granted: i === 0, holder: { mode, owner: String(owner), since } } : [];
    });
  });
}
