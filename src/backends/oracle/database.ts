import type { Context, Finding, Place } from '../../core/contracts.ts';
import { permanentError, transientError } from '../../core/errors.ts';
import type { Store } from '../../core/store.ts';
import { borrowedSession, type Session, type SessionAdapter } from '../../engines/session/index.ts';
import type { ConnectScope } from '../../kit/connector.ts';
import { checkAccess } from '../../kit/doctor.ts';
import { loadDriver } from '../../kit/driver.ts';
import type { Connection } from '../../kit/lazy-client.ts';
import type { DatabaseHost } from '../../kit/sql/backend.ts';
import type { OpenPool } from '../../kit/sql/connections.ts';
import type { Row, SqlDatabase, Statement } from '../../kit/sql/dialect.ts';
import type { SqlSettings } from '../../kit/sql/options.ts';
import { openSession } from '../../kit/sql/session.ts';
import type { Clock } from '../../util/clock.ts';
import { OracleConnection } from './connection.ts';
import { DbmsLock, MODES } from './dbms-lock.ts';
import type { Driver } from './driver.ts';
import { classify, isTooManyConnections, isUnknownTable } from './errors.ts';
import { oracleInspector, readLocks } from './inspector.ts';
import { keyOf } from './keys.ts';
import { storedName } from './names.ts';
import { startSession } from './session.ts';
import type { Source } from './source.ts';

// Not for bundlers: it has native code, and requires cloud SDKs that may not be installed.
const ORACLEDB = { name: 'oracledb', minVersion: '6' };

const LONGEST_CLIENT_ID_BYTES = 64;
const ROLE = "SELECT USER, SYS_CONTEXT('USERENV', 'DATABASE_ROLE') FROM dual";
const PLACE = `SELECT SYS_CONTEXT('USERENV', 'DB_UNIQUE_NAME') AS server_name, SYS_CONTEXT('USERENV', 'CON_NAME') AS database_name,
  SYS_CONTEXT('USERENV', 'CURRENT_SCHEMA') AS schema_name FROM dual`;
/** `break()` may be slow to end a wait, the server counts whole seconds, and only a call finds out that a session has gone. */
const TIMING = { maxWaitMs: 3000, waitUnitMs: 1000, pingMs: 2000 };

/** The connections to one database, for the table and for session locks. */
export class OracleDatabase implements SqlDatabase {
  readonly isMissingTable = isUnknownTable;
  readonly #source: Source;
  readonly #settings: SqlSettings;
  readonly #clientId: string;
  readonly #pool: Connection<OracleConnection>;
  /** From then on, a standby at the same address means that a switchover is under way. */
  #hasSeenPrimary = false;

  constructor(source: Source, settings: SqlSettings, { owner }: DatabaseHost, openPool: OpenPool) {
    this.#source = source;
    this.#settings = settings;
    this.#clientId = truncate(owner, LONGEST_CLIENT_ID_BYTES);
    const connect = async (scope: ConnectScope) => (await this.#connect(scope)).connection;
    this.#pool = openPool(
      { classify, isTooManyConnections, connect },
      source.ownership === 'ours' ? undefined : 1,
    );
  }

  run(statement: Statement): Promise<readonly Row[]> {
    return this.#pool.use((connection) => connection.run(statement));
  }

  async locate(): Promise<Omit<Place, 'engine'>> {
    const row = await this.#pool.use((connection) => connection.ask({ text: PLACE }));
    const [uniqueName, database, current] = row.map(String);
    const { schema, name } = this.#settings.table;
    const { server = uniqueName, tls } = this.#source;
    return {
      server,
      database,
      schema: schema === undefined ? current : storedName(schema),
      table: storedName(name),
      tls,
    };
  }

  async diagnose(): Promise<Finding[]> {
    const checked = this.#pool.use((connection) => this.#checkPrimary(connection));
    const standby = await checkAccess('standby', 'the database is the primary', 'error', checked);
    if (this.#settings.engine === 'lease' || standby.level === 'error') return [standby];
    const called = this.#pool.use(async (connection) => new DbmsLock(connection, await checked).sessionId());
    return [
      standby,
      await checkAccess('grant', 'DBMS_LOCK can be called', 'error', called),
      await checkAccess('inspection', 'session locks can be listed', 'warning', readLocks(this)),
    ];
  }

  close(): Promise<void> {
    return this.#pool.close();
  }

  sessions({ clock }: Context, store: Store): SessionAdapter {
    return {
      timing: TIMING,
      modes: MODES,
      convertsFreely: true,
      hasLeases: false,
      borrowedClient: this.#source.borrowed,
      maxConnections: this.#source.maxSessions,
      store,
      inspector: oracleInspector(this),
      key: keyOf,
      connect: (options) => openSession(options, classify, (scope) => this.#startSession(scope, clock)),
      isTooManyConnections,
    };
  }

  async #startSession(scope: ConnectScope, clock: Clock): Promise<Session> {
    const { connection, user } = await this.#connect(scope);
    const session = await startSession(connection, new DbmsLock(connection, user), clock, scope.lost);
    if (this.#source.ownership !== 'pooled') return session;
    // It goes back to the pool, so its locks are freed by name. Until then nobody else sends anything on it.
    return borrowedSession(connection, { ...session, isQueuedBehindUser: () => false });
  }

  /** Checks every connection, since the next may reach another server. */
  async #connect(scope: ConnectScope): Promise<{ connection: OracleConnection; user: string }> {
    const { ownership, open } = this.#source;
    const driver = await loadDriver<Driver>('oracle', ORACLEDB);
    const raw = await open(driver);
    const connection = new OracleConnection(driver, raw, ownership, scope);
    if (ownership === 'ours') raw.clientId = this.#clientId;
    return { connection, user: await this.#checkPrimary(connection) };
  }

  /** Returns the user's name, which comes with the same round trip. */
  async #checkPrimary(connection: OracleConnection): Promise<string> {
    const [user, role] = await connection.ask({ text: ROLE });
    if (role !== 'PRIMARY') {
      throw (this.#hasSeenPrimary ? transientError : permanentError)(
        "the database is a standby, whose locks would not exclude the primary's: connect to the primary",
      );
    }
    this.#hasSeenPrimary = true;
    return String(user);
  }
}

function truncate(text: string, longestBytes: number): string {
  return text.slice(0, new TextEncoder().encodeInto(text, new Uint8Array(longestBytes)).read);
}
