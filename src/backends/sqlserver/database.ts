import type { Finding, Place } from '../../core/contracts.ts';
import { permanentError, transientError } from '../../core/errors.ts';
import { MODES } from '../../core/modes.ts';
import type { Store } from '../../core/store.ts';
import type { SessionAdapter } from '../../engines/session/index.ts';
import type { ConnectScope } from '../../kit/connector.ts';
import { checkAccess } from '../../kit/doctor.ts';
import type { Connection } from '../../kit/lazy-client.ts';
import type { DatabaseHost } from '../../kit/sql/backend.ts';
import type { OpenPool } from '../../kit/sql/connections.ts';
import type { Row, SqlDatabase, Statement } from '../../kit/sql/dialect.ts';
import type { SqlSettings } from '../../kit/sql/options.ts';
import { openSession } from '../../kit/sql/session.ts';
import { quote } from '../../util/text.ts';
import { SqlserverConnection } from './connection.ts';
import { DEFAULT_SCHEMA, DESCRIBE } from './dialect.ts';
import { classify, detailOf, ERROR, isTooManyConnections } from './errors.ts';
import { APP_NAME_PREFIX, readLocks, sqlserverInspector } from './inspector.ts';
import { sqlserverKey } from './keys.ts';
import { startSession } from './session.ts';
import type { Source } from './source.ts';

const LONGEST_APP_NAME = 128;

/** The connections to one database, for the table and for session locks. */
export class SqlserverDatabase implements SqlDatabase {
  readonly #source: Source;
  readonly #settings: SqlSettings;
  readonly #appName: string;
  readonly #pool: Connection<SqlserverConnection>;
  /** From then on, a database that is read-only or cannot be opened is failing over. */
  #hasSeenPrimary = false;

  constructor(source: Source, settings: SqlSettings, { owner }: DatabaseHost, openPool: OpenPool) {
    this.#source = source;
    this.#settings = settings;
    this.#appName = `${APP_NAME_PREFIX}${owner}`.slice(0, LONGEST_APP_NAME);
    this.#pool = openPool({ classify, isTooManyConnections, connect: (scope) => this.#connect(scope) });
  }

  run(statement: Statement): Promise<readonly Row[]> {
    return this.#pool.use((connection) => connection.run(statement));
  }

  isMissingTable(cause: unknown): boolean {
    return detailOf(cause, 'number') === ERROR.unknownTable;
  }

  locate(): Promise<Omit<Place, 'engine'>> {
    return this.#pool.use(async (connection) => {
      const [[, , server, database] = []] = await connection.run({ text: DESCRIBE });
      const schema = this.#settings.table.schema ?? DEFAULT_SCHEMA;
      return {
        server: this.#source.server ?? String(server),
        database: String(database),
        schema,
        tls: connection.isEncrypted,
      };
    });
  }

  async diagnose(): Promise<Finding[]> {
    return [
      await checkAccess('standby', 'the database takes writes', 'error', this.run({ text: DESCRIBE })),
      await checkAccess('inspection', 'session locks can be listed', 'warning', readLocks(this)),
    ];
  }

  close(): Promise<void> {
    return this.#pool.close();
  }

  sessions(store: Store): SessionAdapter {
    return {
      modes: MODES,
      hasLeases: false,
      store,
      inspector: sqlserverInspector(this),
      key: sqlserverKey,
      connect: (options) =>
        openSession(options, classify, async (scope) => startSession(await this.#connect(scope))),
      isTooManyConnections,
    };
  }

  /** Checks every connection, since the next may reach another server. */
  async #connect(scope: ConnectScope): Promise<SqlserverConnection> {
    const opened = await this.#source.open(this.#appName).catch((error: unknown) => {
      const isFailover = this.#hasSeenPrimary && detailOf(error, 'number') === ERROR.cannotOpenDatabase;
      throw isFailover ? transientError('SQL Server is unavailable', error) : error;
    });
    const connection = new SqlserverConnection(opened, scope);
    const [[access, instance] = []] = await connection.run({ text: DESCRIBE });
    checkInstance(this.#source.instance, instance);
    if (access === 'READ_ONLY') {
      throw (this.#hasSeenPrimary ? transientError : permanentError)(
        "the database is read-only, and a replica's locks would not exclude the primary's: connect to the primary",
      );
    }
    this.#hasSeenPrimary = true;
    return connection;
  }
}

function checkInstance(expected: string | undefined, reported: unknown): void {
  // The default instance reports no name.
  const actual = String(reported ?? 'MSSQLSERVER');
  if (expected === undefined || expected.toLowerCase() === actual.toLowerCase()) return;
  throw permanentError(
    `the URL's port leads to the instance ${quote(actual)}, not ${quote(expected)}: give only the port, or only the instance`,
  );
}
