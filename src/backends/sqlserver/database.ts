import type { Finding } from '../../core/contracts.ts';
import { LockError, permanentError } from '../../core/errors.ts';
import { MODES } from '../../core/modes.ts';
import type { Store } from '../../core/store.ts';
import type { SessionAdapter } from '../../engines/session/index.ts';
import { checkAccess } from '../../kit/doctor.ts';
import type { DatabaseHost } from '../../kit/sql/backend.ts';
import type { SqlDatabase } from '../../kit/sql/dialect.ts';
import { type Connect, LinkPool, prepared } from '../shared/link.ts';
import { detailOf, ERROR, toLockError } from './driver.ts';
import { LABEL, readLocks, sqlserverInspector } from './inspector.ts';
import { sqlserverKey } from './keys.ts';
import { SqlserverLink } from './link.ts';
import { sqlserverSession } from './session.ts';
import type { Source } from './source.ts';

const LONGEST_APPLICATION_NAME = 128;
const ACCESS = "SELECT CAST(DATABASEPROPERTYEX(DB_NAME(), 'Updateability') AS NVARCHAR(20)) AS access";

/** The way to one database, for the table and for session locks. */
export class SqlserverDatabase extends LinkPool<SqlserverLink> implements SqlDatabase {
  readonly #connect: Connect<SqlserverLink>;

  constructor(source: Source, { clock, owner }: DatabaseHost) {
    const connect: Connect<SqlserverLink> = async (onLost) => {
      const wire = await source(`${LABEL}${owner}`.slice(0, LONGEST_APPLICATION_NAME)).catch(
        (error: unknown) => {
          throw error instanceof LockError ? error : toLockError(error);
        },
      );
      return prepared(new SqlserverLink(wire, onLost), refuseReplica);
    };
    super(connect, clock);
    this.#connect = connect;
  }

  isMissingTable(cause: unknown): boolean {
    return detailOf(cause, 'number') === ERROR.unknownTable;
  }

  async diagnose(): Promise<Finding[]> {
    return [
      await checkAccess('standby', 'the database takes writes', 'error', this.run({ text: ACCESS })),
      await checkAccess('inspection', 'session locks can be listed', 'warning', readLocks(this)),
    ];
  }

  sessions(store: Store): SessionAdapter {
    return {
      modes: MODES,
      hasLeases: false,
      store,
      inspector: sqlserverInspector(this),
      key: sqlserverKey,
      connect: async ({ onLost }) => sqlserverSession(await this.#connect(onLost)),
    };
  }
}

async function refuseReplica(link: SqlserverLink): Promise<SqlserverLink> {
  const [[access] = []] = await link.run({ text: ACCESS });
  if (access !== 'READ_ONLY') return link;
  throw permanentError(
    "the database is read-only, and a replica's locks would not exclude the primary's: connect to the primary",
  );
}
