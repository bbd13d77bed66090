import { isTransient, LockError } from '../../core/errors.ts';
import type { Resource } from '../../core/names.ts';
import type { Holder } from '../../core/types.ts';
import type { Inspector, LockRow } from '../../engines/session/index.ts';
import type { Connection } from '../../kit/lazy-client.ts';
import type { Row } from '../../kit/sql/dialect.ts';
import { hex, type MysqlConnection, type Queryable } from './connection.ts';
import { ERRNO, errnoOf } from './errors.ts';
import { databaseTag, isElsewhere, keyIn, keyOf, lockName, recognize, withTag } from './keys.ts';
import { describeServer } from './server.ts';
import { LABEL_VARIABLE } from './session.ts';

export const TO_SEE_LOCKS =
  'turn on performance_schema and its instrument wait/lock/metadata/sql/mdl, and grant SELECT on performance_schema.*';

/** How many of a semaphore's slots to ask about where the lock table cannot be seen. */
const SLOTS_TO_ASK = 1024;
/** MariaDB puts the name in the column for the schema. */
export const NAME = 'CAST(COALESCE(OBJECT_NAME, OBJECT_SCHEMA) AS BINARY)';
const LOCKS = `SELECT ${NAME}, PROCESSLIST_ID, LOCK_STATUS = 'GRANTED'
  FROM performance_schema.metadata_locks JOIN performance_schema.threads ON THREAD_ID = OWNER_THREAD_ID
  WHERE OBJECT_TYPE = 'USER LEVEL LOCK'`;
const IS_RECORDING = `SELECT 1 FROM performance_schema.setup_instruments
  WHERE NAME = 'wait/lock/metadata/sql/mdl' AND ENABLED = 'YES' AND @@performance_schema`;
const ACCOUNTS =
  "SELECT ID, 'account', CAST(CONCAT(USER, '@', HOST) AS BINARY) FROM information_schema.PROCESSLIST";
const ATTRIBUTES = `SELECT PROCESSLIST_ID, ATTR_NAME, CAST(ATTR_VALUE AS BINARY)
  FROM performance_schema.session_connect_attrs WHERE ATTR_NAME IN ('holdfast_owner', 'holdfast_process')`;
const LABELS = `SELECT PROCESSLIST_ID, 'label', CAST(VARIABLE_VALUE AS BINARY)
  FROM performance_schema.user_variables_by_thread JOIN performance_schema.threads USING (THREAD_ID)
  WHERE VARIABLE_NAME = '${LABEL_VARIABLE}'`;

/** Reads the performance schema. Without that, the server still tells who holds a name that it is asked about. */
export function mysqlInspector(pool: Connection<MysqlConnection>, namespace: string): Inspector {
  async function inspect(connection: MysqlConnection, resource: Resource): Promise<LockRow[]> {
    const tag = databaseTag((await describeServer(connection)).database);
    const nameOf = (part?: number): string =>
      withTag(lockName({ key: keyOf(resource, part), claim: { resource } }, tag), tag);
    if (resource.space === 'sem') {
      const slots = await readLocks(connection, `AND INSTR(${NAME}, ${hex(`${resource.digest}#`)})`);
      const names = Array.from({ length: SLOTS_TO_ASK }, (_, slot) => nameOf(slot));
      return identify(connection, tag, slots ?? (await askHolders(connection, names)));
    }
    // The holder is asked for in any case, since the server knows best which names are equal.
    const waiters = await readLocks(connection, `AND ${NAME} = ${hex(nameOf())} AND LOCK_STATUS = 'PENDING'`);
    return identify(connection, undefined, [
      ...(await askHolders(connection, [nameOf()])),
      ...(waiters ?? []),
    ]);
  }

  async function list(connection: MysqlConnection): Promise<LockRow[]> {
    const locks = await readLocks(connection);
    if (locks) return identify(connection, databaseTag((await describeServer(connection)).database), locks);
    throw new LockError(
      'UNSUPPORTED',
      `the server does not show its locks: ${TO_SEE_LOCKS}; or use ?engine=lease`,
    );
  }

  /** Given a `tag`, it leaves out the locks of other databases. */
  async function identify(
    connection: MysqlConnection,
    tag: string | undefined,
    locks: Row[],
  ): Promise<LockRow[]> {
    if (locks.length === 0) return [];
    const facts = [
      ...(await connection.select(ACCOUNTS)),
      ...((await ifAllowed(connection, ATTRIBUTES)) ?? []),
      ...((await ifAllowed(connection, LABELS)) ?? []),
    ];
    const known = new Map(facts.map(([session, fact, value]) => [`${session} ${fact}`, String(value)]));
    return locks.flatMap(([bytes, session, granted]) => {
      const name = String(bytes);
      if (tag !== undefined && isElsewhere(name, tag)) return [];
      const owner = known.get(`${session} holdfast_owner`) ?? known.get(`${session} account`);
      const process = known.get(`${session} holdfast_process`) ?? owner;
      const holder: Holder = {
        mode: 'exclusive',
        owner: owner ?? `connection ${session}`,
        ...(process !== owner && { process }),
      };
      const resource = recognize(name, namespace);
      const claim = resource && { resource, limit: undefined };
      const label = known.get(`${session} label`);
      return {
        key: keyIn(name),
        session: String(session),
        granted: Number(granted) === 1,
        holder,
        claim,
        label,
      };
    });
  }

  return {
    inspect: (resource) => pool.use((connection) => inspect(connection, resource)),
    async *list() {
      yield await pool.use(list);
    },
    async kill({ session }) {
      await pool
        .use((connection) => connection.select(`KILL CONNECTION ${Number(session)}`))
        .catch((error: unknown) => {
          if (errnoOf(error) !== ERRNO.unknownThread) throw error;
        });
    },
  };
}

/** Returns rows of a name, a session and whether it is granted, or `undefined` if the lock table cannot be seen. */
export async function readLocks(connection: Queryable, condition = ''): Promise<Row[] | undefined> {
  const isRecording = (await ifAllowed(connection, IS_RECORDING))?.length === 1;
  return isRecording ? ifAllowed(connection, `${LOCKS} ${condition}`) : undefined;
}

async function askHolders(connection: MysqlConnection, names: readonly string[]): Promise<Row[]> {
  const columns = names.map((name, i) => `IS_USED_LOCK(${hex(name)}) AS holder${i}`);
  const [sessions = []] = await connection.select(`SELECT ${columns.join(', ')}`);
  return names.flatMap((name, i) => (sessions[i] === null ? [] : [[name, sessions[i], 1]]));
}

export function ifAllowed(connection: Queryable, text: string): Promise<Row[] | undefined> {
  return connection
    .select(text)
    .catch((error: unknown) => (isTransient(error) ? Promise.reject(error) : undefined));
}
