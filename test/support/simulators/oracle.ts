import { createInterface } from 'node:readline';
import { HOST } from '../servers/ports.ts';
import type { Entry } from './lock-manager.ts';
import { follow, type Rule, type Session, Simulator } from './simulator.ts';
import { project, scopeOf, TableError } from './table.ts';

/** By the numbers of NL, SS, SX, S, SSX and X. */
const ADMITS = { 1: [...'123456'], 2: [...'12345'], 3: [...'123'], 4: [...'124'], 5: [...'12'], 6: [...'1'] };
const CODE = { granted: 0, waited: 0, timeout: 1, deadlock: 2, badParameter: 3, wrongState: 4, badHandle: 5 };
const FIRST_ALLOCATED = 2 ** 30;
const TABLE_ERRORS = {
  missing: 'ORA-00942: table or view does not exist',
  exists: 'ORA-00955: name is already used by an existing object',
  duplicate: 'ORA-00001: unique constraint violated',
};

interface Call {
  server: OracleSimulator;
  session: Session;
  /** Binds, by their names with the colon. */
  scope: ReturnType<typeof scopeOf>;
}

type Reply = { rows?: unknown[][]; answer?: unknown };

const listed = (records: object[]): Reply => ({ rows: records.map(Object.values) });
const returned = (records: Record<string, unknown>[], column: string): Reply => ({
  answer: records.map((record) => String(record[column])),
});

/** `parameters` are in named notation, and each is a bind or a literal. */
async function dbmsLock({ server, session, scope }: Call, verb: string, parameters: string) {
  const given = parameters.split(', ').map((parameter) => parameter.split(' => '));
  const args = Object.fromEntries(given.map(([name, value]) => [name, String(scope[value] ?? value)]));
  const { id, lockhandle, lockmode: mode = '6', timeout = '32767' } = args;
  const name = id ?? /^handle (\d+)$/.exec(lockhandle)?.[1];
  if (name === undefined) return CODE.badHandle;
  if (Number(id) >= FIRST_ALLOCATED || !(mode in ADMITS) || !/^\d+$/.test(timeout)) return CODE.badParameter;
  const [held] = server.locks.heldBy(session, name);
  if ((verb === 'REQUEST') === Boolean(held)) return CODE.wrongState;
  if (verb !== 'RELEASE') {
    const owner = held?.owner ?? (args.release_on_commit === 'TRUE' ? 'transaction' : 'session');
    const entry: Entry<Session> = { session, name, mode, owner };
    const forced = server.takeNextStatus();
    if (forced !== undefined) return forced;
    const outcome = await server.locks.request(entry, Number(timeout) * 1000);
    if (outcome === 'cancelled') return undefined;
    if (CODE[outcome] !== 0) return CODE[outcome];
  }
  if (held) server.locks.release(held);
  return CODE.granted;
}

function allocate({ server, scope }: Call, bind: string) {
  const name = String(scope[bind]);
  if (Buffer.byteLength(name) > 128 || name.startsWith('ORA$')) throw new Error('ORA-20000: ORU-10003');
  if (!server.allocated.has(name)) server.allocated.set(name, FIRST_ALLOCATED + server.allocated.size);
  return `handle ${server.allocated.get(name)}`;
}

function showLocks({ server }: Call): Reply {
  if (server.lacks.has('lock view')) throw new TableError('missing');
  const names = new Map([...server.allocated].map(([name, id]) => [String(id), name]));
  const rows = server.locks.entries.map(({ session, name, mode, granted }) => {
    const modes = granted ? [+mode, 0] : [0, +mode];
    return [names.get(name) ?? null, +name, ...modes, 0, session.id, 7, 1, session.label ?? 'APP@host'];
  });
  return { rows };
}

const RULES: Rule<Call, Reply>[] = [
  [/(?:COMMIT|ROLLBACK)/, ({ server, session }) => server.transact(session, false)],
  [/SELECT (NOW AS now) FROM dual/, ({ scope }, columns) => listed([project(columns, scope)])],
  [
    /SELECT USER, SYS_CONTEXT\('USERENV', 'DATABASE_ROLE'\) FROM dual/,
    ({ server }) => ({ rows: [['APP', server.lacks.has('primacy') ? 'PHYSICAL STANDBY' : 'PRIMARY']] }),
  ],
  // Release 1's ping and sweep.
  [/BEGIN :answer := SYS.DBMS_LOCK.NL_MODE; END;/, () => ({ answer: '1' })],
  [
    /DELETE FROM RECORDS WHERE (.*) AND ROWNUM <= (\d+)/,
    ({ server, scope }, where, rows) => void server.table.delete(where, scope, +rows),
  ],

  [/SELECT SYS_CONTEXT.* AS database_name FROM dual/, () => ({ rows: [['FREE', 'FREEPDB1']] })],
  [/SELECT SYS_CONTEXT.* AS schema_name FROM dual/, () => ({ rows: [['FREE', 'FREEPDB1', 'APP']] })],
  [
    /BEGIN :answer := DBMS_SESSION.UNIQUE_SESSION_ID \|\| SYS.DBMS_LOCK.NL_MODE; END;/,
    ({ session }) => ({ answer: `${session.id}.${session.serial}` }),
  ],
  [
    /BEGIN :answer := DBMS_TRANSACTION.LOCAL_TRANSACTION_ID; END;/,
    ({ session }) => ({ answer: session.inTransaction ? '5.27.1234' : null }),
  ],
  [
    /BEGIN SYS.DBMS_LOCK.ALLOCATE_UNIQUE_AUTONOMOUS\(lockname => (:\w+), lockhandle => :answer\); END;/,
    (call, name) => ({ answer: allocate(call, name) }),
  ],
  [
    /BEGIN :answer := SYS.DBMS_LOCK.(REQUEST|CONVERT|RELEASE)\((.*)\); END;/,
    async (call, verb, parameters) => ({ answer: String(await dbmsLock(call, verb, parameters)) }),
  ],
  [
    /DECLARE .*LOCAL_TRANSACTION_ID\(TRUE\); BEGIN (?:SYS.DBMS_LOCK.ALLOCATE_UNIQUE_AUTONOMOUS\((:\w+), handle\); )?status := SYS.DBMS_LOCK.(\w+)\((.*?)\); IF status <> 0 THEN RAISE_APPLICATION_ERROR\(-(\d+) - status, '(\w+)'\); END IF; END;/,
    async (call, name, verb, parameters, base, text) => {
      call.server.transact(call.session, true);
      if (name) call.scope.handle = allocate(call, name);
      const code = await dbmsLock(call, verb, parameters);
      if (code) throw new Error(`ORA-${Number(base) + code}: ${text}`);
    },
  ],
  [
    /SELECT a.name, l.id1, l.lmode, l.request, l.ctime, s.sid, s.serial#, s.inst_id, .* FROM gv\$lock .*/,
    showLocks,
  ],
  [
    /ALTER SYSTEM KILL SESSION '(\d+),7,@1' IMMEDIATE/,
    ({ server }, id) => {
      const victim = server.sessions.get(Number(id));
      if (!victim) throw new Error('ORA-00030: User session ID does not exist');
      server.end(victim);
    },
  ],

  [/CREATE TABLE RECORDS .*/, ({ server }) => server.table.create()],
  [
    /SELECT (.*) FROM dual LEFT JOIN RECORDS ON (.*)/,
    ({ server, scope }, columns, on) => listed(server.table.select(columns, on, scope, { orNulls: true })),
  ],
  [
    /SELECT (.*) FROM RECORDS WHERE (.*) ORDER BY id FETCH FIRST (\d+) ROWS ONLY/,
    ({ server, scope }, columns, where, rows) =>
      listed(server.table.select(columns, where, scope, { limit: +rows })),
  ],
  [
    /INSERT INTO RECORDS \((.*)\) VALUES \((.*)\) RETURNING (\w+) INTO :answer/,
    ({ server, scope }, columns, values, column) =>
      returned(server.table.insert(columns, values, scope), column),
  ],
  [
    /UPDATE RECORDS SET (.*) WHERE (.*) RETURNING (\w+) INTO :answer/,
    ({ server, scope }, assignments, where, column) =>
      returned(server.table.update(assignments, where, scope), column),
  ],
  [
    /DELETE FROM RECORDS WHERE (.*) RETURNING (\w+) INTO :answer/,
    ({ server, scope }, where, column) => returned(server.table.delete(where, scope), column),
  ],
  [
    /BEGIN DELETE FROM RECORDS WHERE (.*) AND ROWNUM <= (\d+); :answer := SQL%ROWCOUNT; END;/,
    ({ server, scope }, where, rows) => ({ answer: String(server.table.delete(where, scope, +rows).length) }),
  ],
  [
    /BEGIN BEGIN INSERT INTO RECORDS \((.*)\) VALUES \((.*?)\); EXCEPTION WHEN DUP_VAL_ON_INDEX THEN NULL; END; (.*); END;/,
    async (call, columns, values, rest) => {
      try {
        call.server.table.insert(columns, values, call.scope);
      } catch (error) {
        if ((error as TableError).kind === 'missing')
          throw new Error(`ORA-06550: PL/SQL: ${TABLE_ERRORS.missing}`);
      }
      return { answer: String((await follow(RULES, rest, call))?.answer) };
    },
  ],
];

/** `DBMS_LOCK` as Oracle documents it. It speaks lines of JSON, which `oracle-driver.ts` teaches the driver. */
export class OracleSimulator extends Simulator {
  readonly allocated = new Map<string, number>();

  constructor() {
    super(ADMITS);
  }

  get url() {
    return `oracle://app:secret@${HOST}:${this.port}/FREEPDB1`;
  }

  protected serve(session: Session) {
    let isBroken = false;
    const lines = createInterface({ input: session.socket }).on('error', () => {});
    lines.on('line', async (line) => {
      const { sql, binds, clientId } = JSON.parse(line);
      isBroken = sql === undefined;
      if (isBroken) return this.cancel(session);
      session.label = clientId ?? session.label;
      const reply = await this.#run(sql, { server: this, session, scope: scopeOf(binds) }).catch((error) => ({
        error: error instanceof TableError ? TABLE_ERRORS[error.kind] : error.message,
      }));
      const outcome = isBroken ? { error: 'ORA-01013: user requested cancel of current operation' } : reply;
      const toJson = (_name: string, value: unknown) => (typeof value === 'bigint' ? Number(value) : value);
      session.socket.write(
        `${JSON.stringify({ ...outcome, inTransaction: session.inTransaction }, toJson)}\n`,
      );
    });
  }

  async #run(sql: string, call: Call) {
    this.statements.add(sql);
    if (sql.includes('DBMS_LOCK.') && this.lacks.has('lock package'))
      throw new Error("ORA-06550: line 1, column 7:\nPLS-00201: identifier 'SYS.DBMS_LOCK' must be declared");
    const plain = sql
      .replace(/\s+/g, ' ')
      .replaceAll('SYS_EXTRACT_UTC(SYSTIMESTAMP)', 'UTC')
      .replaceAll(
        "((TRUNC(UTC) - DATE '1970-01-01') * 86400000 + TO_NUMBER(TO_CHAR(UTC, 'SSSSSFF3')))",
        'NOW',
      )
      .replaceAll(
        "((TRUNC(UTC) - DATE '1970-01-01') * 86400000000 + TO_NUMBER(TO_CHAR(UTC, 'SSSSSFF6')))",
        'NOW_MICROS',
      )
      .replaceAll('"HOLDFAST_LOCKS"', 'RECORDS');
    return follow(RULES, plain, call);
  }
}
