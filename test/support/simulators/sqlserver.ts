import { HOST } from '../servers/ports.ts';
import type { Entry } from './lock-manager.ts';
import { follow, type Rule, type Session, Simulator } from './simulator.ts';
import { project, scopeOf, TableError } from './table.ts';
import { type Login, type Result, type Row, serveTds } from './tds.ts';

const ADMITS = {
  IntentShared: ['IntentShared', 'Shared', 'Update', 'IntentExclusive'],
  Shared: ['IntentShared', 'Shared', 'Update'],
  Update: ['IntentShared', 'Shared'],
  IntentExclusive: ['IntentShared', 'IntentExclusive'],
  Exclusive: [],
};
const STATUS = { granted: 0, waited: 1, timeout: -1, cancelled: -2, deadlock: -3 };
const TABLE_ERRORS = { missing: 208, exists: 2714, duplicate: 2627 };

interface Batch {
  server: SqlserverSimulator;
  session: Session;
  /** Parameters and variables. */
  scope: ReturnType<typeof scopeOf>;
}

const failure = (number: number, message: string) => Object.assign(new Error(message), { number });
const one = (row: Row): Result => ({ rows: [row] });
const written = (rows: Row[]): Result => ({ rows: rows.map(({ written_at }) => ({ written_at })) });

/** A longer name is cut short without a word. */
function entryOf({ session, scope }: Batch, name: string, mode = '', owner = 'Session') {
  return {
    session,
    name: String(scope[name]).slice(0, 255),
    mode,
    owner: owner.toLowerCase(),
  } as Entry<Session>;
}

function grantsOf(batch: Batch, name: string, ownedBy?: string) {
  const wanted = entryOf(batch, name, '', ownedBy);
  return batch.server.locks.heldBy(batch.session, wanted.name).filter(({ owner }) => owner === wanted.owner);
}

/** A session's grants add up. */
function unionOf(grants: { mode: string }[]) {
  const modes = new Set(grants.map(({ mode }) => mode));
  if (modes.has('Exclusive')) return 'Exclusive';
  const base = ['Update', 'Shared'].find((mode) => modes.has(mode)) ?? '';
  return base + (modes.has('IntentExclusive') ? 'IntentExclusive' : '') || ([...modes][0] ?? 'NoLock');
}

function showLocks({ server }: Batch): Result {
  if (server.lacks.has('lock view')) throw failure(300, 'VIEW SERVER STATE permission was denied');
  const rows = server.locks.entries.flatMap(({ session, name, mode, granted }) => {
    const grants = server.locks.heldBy(session, name);
    if (granted && grants[0].mode !== mode) return [];
    return {
      resource_description: `0:[${name.slice(0, 32)}]:(8d2c6b1e)`,
      session_id: session.id,
      request_status: granted ? 'GRANT' : grants.length > 0 ? 'CONVERT' : 'WAIT',
      request_mode: (granted ? unionOf(grants) : mode).replaceAll('Exclusive', 'X').replace(/[a-z]/g, ''),
      program_name: session.label,
      login_name: 'sa',
      host_name: 'host',
    };
  });
  return { rows };
}

const RULES: Rule<Batch, Result>[] = [
  [/set .*|DECLARE @status int/, () => {}],
  [
    /(?:DECLARE @status int|SET @status) = (-?\d+)/,
    ({ scope }, value) => void Object.assign(scope, { '@status': value }),
  ],
  [/SELECT @status AS status/, ({ scope }) => one({ status: Number(scope['@status']) })],
  [/SELECT 1(?: AS one)?/, () => one({ one: 1 })],
  [/SELECT (NOW AS now)/, ({ scope }, columns) => one(project(columns, scope))],
  [
    /SELECT CAST\(DATABASEPROPERTYEX\(DB_NAME\(\), 'Updateability'\) AS NVARCHAR\(20\)\) AS access(?:, .* AS database_name)?/,
    ({ server, session }) =>
      one({
        access: server.lacks.has('primacy') ? 'READ_ONLY' : 'READ_WRITE',
        instance_name: 'EXPRESS',
        server_name: 'SIMULATOR',
        database_name: server.logins.get(session.id).database || 'master',
      }),
  ],
  [
    /SELECT CONCAT\(session_id, .*login_time.* FROM sys.dm_exec_sessions WHERE session_id = @@SPID/,
    ({ session }) => one({ session_key: `${session.id} ${session.serial}` }),
  ],
  [/SELECT @@ROWCOUNT AS swept/, ({ scope }) => one({ swept: Number(scope['@@ROWCOUNT']) })],
  [
    /IF @@TRANCOUNT > 0 (.*)/,
    (batch, then) => (batch.session.inTransaction ? follow(RULES, then, batch) : {}),
  ],
  [
    /EXEC @status = sp_getapplock @Resource = (@\w+), @LockMode = '(\w+)', @LockOwner = '(\w+)', @LockTimeout = (\S+)/,
    async (batch, name, mode, owner, timeout) => {
      const { server, scope } = batch;
      const request = () =>
        server.locks.request(entryOf(batch, name, mode, owner), Number(scope[timeout] ?? timeout));
      scope['@status'] = String(server.takeNextStatus() ?? (mode in ADMITS ? STATUS[await request()] : -999));
    },
  ],
  [
    /EXEC (?:@status = )?sp_releaseapplock @Resource = (@\w+), @LockOwner = '(\w+)'/,
    (batch, name, owner) => {
      const grant = grantsOf(batch, name, owner).at(-1);
      if (!grant) throw failure(1223, 'Cannot release the application lock because it is not currently held');
      batch.server.locks.release(grant);
      batch.scope['@status'] = '0';
    },
  ],
  [
    /WHILE APPLOCK_MODE\('public', (@\w+), 'Session'\) <> 'NoLock' (.*)/,
    (batch, name, body) => {
      while (grantsOf(batch, name).length > 0) follow(RULES, body, batch);
    },
  ],
  [
    /SELECT APPLOCK_MODE\('public', (@\w+), 'Session'\) AS held/,
    (batch, name) => one({ held: unionOf(grantsOf(batch, name)) }),
  ],
  [
    /SELECT APPLOCK_TEST\('public', (@\w+), '(\w+)', 'Session'\) - 1 AS status/,
    (batch, name, mode) => one({ status: +batch.server.locks.isFree(entryOf(batch, name, mode)) - 1 }),
  ],
  [/SELECT resource_description, .* FROM sys.dm_tran_locks .*/, showLocks],
  [
    /KILL (\d+)/,
    ({ server }, id) => {
      if (server.lacks.has('kill'))
        throw failure(6102, 'User does not have permission to use the KILL statement');
      const victim = server.sessions.get(Number(id));
      if (!victim) throw failure(6106, `Process ID ${id} is not an active process ID`);
      server.end(victim);
    },
  ],

  [/IF OBJECT_ID\(N'RECORDS'\) IS NULL CREATE TABLE RECORDS .*/, ({ server }) => server.table.create()],
  [
    /SELECT (.*) FROM \(SELECT 1 AS one\) AS anchor LEFT JOIN RECORDS ON (.*)/,
    ({ server, scope }, columns, on) => ({
      rows: server.table.select(columns, on, scope, { orNulls: true }),
    }),
  ],
  [
    /SELECT TOP \((\d+)\) (.*) FROM RECORDS WHERE (.*) ORDER BY id/,
    ({ server, scope }, top, columns, where) => ({
      rows: server.table.select(columns, where, scope, { limit: +top }),
    }),
  ],
  [
    /INSERT INTO RECORDS \((.*)\) OUTPUT inserted.written_at VALUES \((.*)\)/,
    ({ server, scope }, columns, values) => written(server.table.insert(columns, values, scope)),
  ],
  [
    /UPDATE RECORDS SET (.*) OUTPUT inserted.written_at WHERE (.*)/,
    ({ server, scope }, assignments, where) => written(server.table.update(assignments, where, scope)),
  ],
  [
    /DELETE FROM RECORDS OUTPUT deleted.written_at WHERE (.*)/,
    ({ server, scope }, where) => written(server.table.delete(where, scope)),
  ],
  [
    /DELETE TOP \((\d+)\) FROM RECORDS WHERE (.*)/,
    ({ server, scope }, top, where) => {
      scope['@@ROWCOUNT'] = BigInt(server.table.delete(where, scope, +top).length);
    },
  ],
  [
    /MERGE INTO RECORDS WITH \(HOLDLOCK\) .* ON (.*) WHEN MATCHED THEN UPDATE SET (.*) WHEN NOT MATCHED THEN INSERT \((.*)\) VALUES \((.*)\) OUTPUT inserted.token/,
    ({ server: { table }, scope }, on, assignments, columns, values) => {
      const [record = table.insert(columns, values, scope)[0]] = table.update(assignments, on, scope);
      return one({ token: record.token });
    },
  ],
];

/** Application locks as Microsoft documents them, behind the wire protocol of the real drivers. */
export class SqlserverSimulator extends Simulator {
  /** Every login that was tried, by session. */
  readonly logins = new Map<number, Login>();

  constructor() {
    super(ADMITS);
  }

  get url() {
    return `sqlserver://sa:secret@${HOST}:${this.port}/holdfast?encrypt=false`;
  }

  protected serve(session: Session) {
    serveTds(session.socket, (login) => {
      this.logins.set(session.id, login);
      if (this.loginErrors.length > 0)
        return this.loginErrors.map((number) => failure(number, `Anmeldefehler ${number}`));
      session.label = login.application;
      return {
        run: (sql, params) => this.#run(sql, { server: this, session, scope: scopeOf(params) }),
        transact: (verb) => this.transact(session, verb === 'begin'),
        attention: () => this.cancel(session),
      };
    });
  }

  async #run(sql: string, batch: Batch) {
    this.statements.add(sql);
    const plain = sql
      .replace(/\s+/g, ' ')
      .replace(/DATEDIFF_BIG\(MILLISECOND, '1970-01-01', SYSUTCDATETIME\(\)\)/g, 'NOW')
      .replace(/IIF\((\S+) > (\S+), \1, \2\)/, 'GREATEST($1, $2)')
      .replaceAll('clock.micros', 'NOW_MICROS')
      .replaceAll('counter.', '')
      .replaceAll('[dbo].[holdfast_locks]', 'RECORDS');
    const results: Result[] = [];
    try {
      for (const statement of plain.split(/; ?/).filter(Boolean)) {
        if (!batch.session.socket.destroyed) results.push((await follow(RULES, statement, batch)) ?? {});
      }
    } catch (error) {
      throw error instanceof TableError ? failure(TABLE_ERRORS[error.kind], error.message) : error;
    }
    return results.filter(({ rows, count }) => rows || count);
  }
}
