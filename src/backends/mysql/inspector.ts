import { isTransient, LockError } from '../../core/errors.ts';
import type { Resource } from '../../core/names.ts';
import type { Holder } from '../../core/types.ts';
import type { Inspector, LockRow } from '../../engines/session/index.ts';
import type { Row } from '../../kit/sql/dialect.ts';
import type { LinkPool } from '../shared/link.ts';
import { ERRNO, errnoOf } from './driver.ts';
import { databaseTag, isElsewhere, keyIn, keyOf, lockName, recognize } from './keys.ts';
import { hex, type MysqlLink } from './link.ts';
import { describeServer } from './server.ts';

export const TO_SEE_LOCKS =
  'turn on performance_schema and its instrument wait/lock/metadata/sql/mdl, and grant SELECT on performance_schema.*';

/** How many of a semaphore's slots to ask about where the lock table cannot be seen. */
const SLOTS_IN_SIGHT = 1024;
/** MariaDB puts the name in the column for the schema. */
const NAME = 'CAST(COALESCE(OBJECT_NAME, OBJECT_SCHEMA) AS BINARY)';
const LOCKS = `SELECT ${NAME}, PROCESSLIST_ID, LOCK_STATUS = 'GRANTED'
  FROM performance_schema.metadata_locks JOIN performance_schema.threads ON THREAD_ID = OWNER_THREAD_ID
  WHERE OBJECT_TYPE = 'USER LEVEL LOCK'`;
const IS_RECORDING = `SELECT 1 FROM performance_schema.setup_instruments
  WHERE NAME = 'wait/lock/metadata/sql/mdl' AND ENABLED = 'YES' AND @@performance_schema`;
const ACCOUNTS =
  "SELECT ID, 'account', CAST(CONCAT(USER, '@', HOST) AS BINARY) FROM information_schema.PROCESSLIST";
const LABELS = `SELECT PROCESSLIST_ID, ATTR_NAME, CAST(ATTR_VALUE AS BINARY)
  FROM performance_schema.session_connect_attrs WHERE ATTR_NAME IN ('holdfast_owner', 'holdfast_process')`;

/** Reads the performance schema. Without that, the server still tells who holds a name that it is asked about. */
export function mysqlInspector(links: LinkPool<MysqlLink>, namespace: string): Inspector {
  async function look(link: MysqlLink, resource: Resource): Promise<LockRow[]> {
    const tag = databaseTag((await describeServer(link)).database);
    const nameOf = (part?: number): string =>
      lockName({ key: keyOf(resource, part), claim: { resource } }, tag);
    if (resource.space === 'sem') {
      const slots = await readLocks(link, `AND INSTR(${NAME}, ${hex(`${resource.digest}#`)})`);
      const names = Array.from({ length: SLOTS_IN_SIGHT }, (_, slot) => nameOf(slot));
      return identify(link, tag, slots ?? (await askHolders(link, names)));
    }
    // The holder is asked for in any case, since the server knows best which names are equal.
    const waiters = await readLocks(link, `AND ${NAME} = ${hex(nameOf())} AND LOCK_STATUS = 'PENDING'`);
    return identify(link, undefined, [...(await askHolders(link, [nameOf()])), ...(waiters ?? [])]);
  }

  async function list(link: MysqlLink): Promise<LockRow[]> {
    const locks = await readLocks(link);
    if (locks) return identify(link, databaseTag((await describeServer(link)).database), locks);
    throw new LockError(
      'UNSUPPORTED',
      `the server does not show its locks: ${TO_SEE_LOCKS}; or use ?engine=lease`,
    );
  }

  /** Given a `tag`, it leaves out the locks of other databases. */
  async function identify(link: MysqlLink, tag: string | undefined, locks: Row[]): Promise<LockRow[]> {
    if (locks.length === 0) return [];
    const facts = [...(await link.select({ text: ACCOUNTS })), ...((await ifAllowed(link, LABELS)) ?? [])];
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
      return { key: keyIn(name), session: String(session), granted: Number(granted) === 1, holder, claim };
    });
  }

  return {
    inspect: (resource) => links.use((link) => look(link, resource)),
    async *list() {
      yield await links.use(list);
    },
    async kill({ session }) {
      await links
        .use((link) => link.select({ text: `KILL CONNECTION ${Number(session)}` }))
        .catch((error: unknown) => {
          if (errnoOf(error) !== ERRNO.unknownThread) throw error;
        });
    },
  };
}

/** Rows of a name, a session and whether it is granted. `undefined` if the lock table cannot be seen. */
export async function readLocks(link: MysqlLink, condition = ''): Promise<Row[] | undefined> {
  const isRecording = (await ifAllowed(link, IS_RECORDING))?.length === 1;
  return isRecording ? ifAllowed(link, `${LOCKS} ${condition}`) : undefined;
}

async function askHolders(link: MysqlLink, names: readonly string[]): Promise<Row[]> {
  const columns = names.map((name, i) => `IS_USED_LOCK(${hex(name)}) AS holder${i}`);
  const [sessions = []] = await link.select({ text: `SELECT ${columns.join(', ')}` });
  return names.flatMap((name, i) => (sessions[i] === null ? [] : [[name, sessions[i], 1]]));
}

function ifAllowed(link: MysqlLink, text: string): Promise<Row[] | undefined> {
  return link
    .select({ text })
    .catch((error: unknown) => (isTransient(error) ? Promise.reject(error) : undefined));
}
