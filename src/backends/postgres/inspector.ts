import type { Inspector, LockRow } from '../../engines/session/index.ts';
import type { Row, SqlDatabase } from '../../kit/sql/dialect.ts';
import type { TextRow } from './driver.ts';
import { keyOf, slotRange } from './keys.ts';
import { fromApplicationName, LABEL_COLUMN } from './label.ts';
import { ADVISORY_LOCKS } from './statements.ts';

/** A session's label comes with only one of its rows, since it may have thousands. */
const LOCK_ROWS = `SELECT key, pid, granted, mode, application_name, usename, host(client_addr),
    CASE WHEN row_number() OVER (PARTITION BY pid) = 1 THEN ${LABEL_COLUMN} END
  FROM (${ADVISORY_LOCKS}) AS advisory LEFT JOIN pg_stat_activity USING (pid)`;

/** Sees every advisory lock of the database, whichever program took it. */
export function postgresInspector(database: SqlDatabase): Inspector {
  return {
    async inspect(resource) {
      const slots = resource.space === 'sem' ? slotRange(resource) : [null, null];
      const rows = await database.run({
        text: `${LOCK_ROWS} WHERE key IN ($1, $2) OR whole BETWEEN $3 AND $4`,
        values: [keyOf(resource), keyOf(resource, 'gate'), ...slots],
      });
      return rows.map(toLockRow);
    },
    // One page, which the size of the server's lock table bounds. The view has no order to page by.
    async *list() {
      yield (await database.run({ text: LOCK_ROWS })).map(toLockRow);
    },
    async kill({ session }) {
      await database.run({ text: 'SELECT pg_terminate_backend($1)', values: [session] });
    },
  };
}

function toLockRow(row: Row): LockRow {
  const [key, pid, granted, mode, application, role, address, label] = row as TextRow;
  // A prepared transaction keeps its locks without a process.
  const note = pid ? `server process ${pid}${address ? `, from ${address}` : ''}` : 'a prepared transaction';
  const otherProgram = application || role;
  return {
    key: String(key),
    session: pid ?? '0',
    granted: granted === 't',
    holder: {
      mode: mode === 'ShareLock' ? 'shared' : 'exclusive',
      ...(fromApplicationName(application ?? '') ?? (otherProgram && { owner: otherProgram })),
      note,
    },
    label: label ?? undefined,
  };
}
