import type { Context, Finding } from '../../core/contracts.ts';
import { permanentError } from '../../core/errors.ts';
import type { Store } from '../../core/store.ts';
import { borrowedSession, type SessionAdapter } from '../../engines/session/index.ts';
import { checkAccess } from '../../kit/doctor.ts';
import { loadDriver } from '../../kit/driver.ts';
import type { DatabaseHost } from '../../kit/sql/backend.ts';
import type { SqlDatabase } from '../../kit/sql/dialect.ts';
import type { SqlSettings } from '../../kit/sql/options.ts';
import { type Connect, LinkPool, prepared } from '../shared/link.ts';
import { DbmsLock, MODES } from './dbms-lock.ts';
import { type Driver, isUnknownTable, toLockError } from './driver.ts';
import { oracleInspector, readLocks } from './inspector.ts';
import { keyOf } from './keys.ts';
import { OracleLink } from './link.ts';
import { oracleSession } from './session.ts';
import type { Source } from './source.ts';

const LONGEST_CLIENT_ID_BYTES = 64;
const IDENTITY = "SELECT USER, SYS_CONTEXT('USERENV', 'DATABASE_ROLE') FROM dual";
/** A break may be slow to end a wait, and only a call finds out that a session has gone. */
const TIMING = { maxWaitMs: 3000, pingMs: 2000 };

/** The way to one database, for the table and for session locks. */
export class OracleDatabase extends LinkPool<OracleLink> implements SqlDatabase {
  readonly isMissingTable = isUnknownTable;
  readonly #source: Source;
  readonly #engine: SqlSettings['engine'];
  readonly #open: Connect<OracleLink>;

  constructor(source: Source, { engine }: SqlSettings, { clock, owner }: DatabaseHost) {
    const open: Connect<OracleLink> = async (onLost) => {
      const driver = await loadDriver<Driver>('oracle', 'oracledb');
      const raw = await source.open(driver).catch((error: unknown) => Promise.reject(toLockError(error)));
      if (source.tenure === 'ours') raw.clientId = cut(owner, LONGEST_CLIENT_ID_BYTES);
      return new OracleLink(driver, raw, source.tenure, onLost);
    };
    const connect: Connect<OracleLink> = async (onLost) =>
      prepared(await open(onLost), (link) => admit(link).then(() => link));
    super(connect, clock, source.quota === undefined ? undefined : 1);
    this.#source = source;
    this.#engine = engine;
    this.#open = open;
  }

  async diagnose(): Promise<Finding[]> {
    const standby = await checkAccess('standby', 'the database is the primary', 'error', this.use(admit));
    if (this.#engine === 'lease' || standby.level === 'error') return [standby];
    const touched = this.use(async (link) => (await admit(link)).touch());
    return [
      standby,
      await checkAccess('grant', 'DBMS_LOCK can be called', 'error', touched),
      await checkAccess('inspection', 'session locks can be listed', 'warning', readLocks(this)),
    ];
  }

  sessions({ clock }: Context, store: Store): SessionAdapter {
    const { tenure, quota } = this.#source;
    return {
      timing: TIMING,
      modes: MODES,
      convertsFreely: true,
      hasLeases: false,
      maxConnections: quota,
      store,
      inspector: oracleInspector(this),
      key: keyOf,
      connect: async ({ onLost }) =>
        prepared(await this.#open(onLost), async (link) => {
          const session = oracleSession(link, await admit(link), clock, onLost);
          if (tenure === 'ours') return session;
          // Nobody else sends anything on a borrowed connection, so its silence is the server's.
          return borrowedSession(link, { ...session, isQueuedBehindUser: () => tenure === 'lent' });
        }),
    };
  }
}

async function admit(link: OracleLink): Promise<DbmsLock> {
  const [user, role] = await link.ask({ text: IDENTITY });
  if (role === 'PRIMARY') return new DbmsLock(link, String(user));
  throw permanentError(
    "the database is a standby, whose locks would not exclude the primary's: connect to the primary",
  );
}

function cut(text: string, longestBytes: number): string {
  return text.slice(0, new TextEncoder().encodeInto(text, new Uint8Array(longestBytes)).read);
}
