import { padToFewSizes, type SqlDialect, type Write } from '../../kit/sql/dialect.ts';
import type { SqlSettings } from '../../kit/sql/options.ts';
import { FENCES_TABLE } from '../../kit/sql/transaction.ts';
import type { OracleStatement } from './connection.ts';
import { quoteOracleName, quoteOracleTable } from './names.ts';
import { oracleFences } from './transaction-tables.ts';

const UTC = 'SYS_EXTRACT_UTC(SYSTIMESTAMP)';
const DAYS = `(TRUNC(${UTC}) - DATE '1970-01-01')`;
/** `SSSSS` is the seconds since midnight, and `FF` the digits after them. */
const NOW = `(${DAYS} * 86400000 + TO_NUMBER(TO_CHAR(${UTC}, 'SSSSSFF3')))`;
const NOW_MICROS = `(${DAYS} * 86400000000 + TO_NUMBER(TO_CHAR(${UTC}, 'SSSSSFF6')))`;

/** Text is kept as bytes, so that neither the database's character set nor a session's sort order can touch it. */
export function oracleDialect({ table: name, engine }: SqlSettings): SqlDialect {
  const table = quoteOracleTable(name);
  const transactionTables = [oracleFences({ ...name, name: FENCES_TABLE })];
  const tables = [table, ...transactionTables.map(({ quoted }) => quoted)];
  const columns = `${NOW} AS now, version, body, written_at`;
  const query = (text: string, binds: OracleStatement['binds']): OracleStatement => ({ text, binds });
  const change = (text: string, binds: OracleStatement['binds']): OracleStatement => ({
    text,
    binds,
    hasAnswer: true,
  });
  return {
    now: `SELECT ${NOW} AS now FROM dual`,
    identity: `SELECT SYS_CONTEXT('USERENV', 'DB_UNIQUE_NAME') AS server_name,
      SYS_CONTEXT('USERENV', 'CON_NAME') AS database_name FROM dual`,
    read: (id) =>
      query(`SELECT ${columns} FROM dual LEFT JOIN ${table} ON id = :id`, { id: Buffer.from(id) }),
    scan: (after, before, limit) =>
      query(
        `SELECT ${columns}, id FROM ${table} WHERE id > :after_id AND id < :before_id
         ORDER BY id FETCH FIRST ${limit} ROWS ONLY`,
        { after_id: Buffer.from(after), before_id: Buffer.from(before) },
      ),
    insert: (write) =>
      change(
        `INSERT INTO ${table} (id, version, body, written_at, keep_until)
         VALUES (:id, :new_version, :new_body, ${NOW}, ${NOW} + :keep_ms) RETURNING written_at INTO :answer`,
        bindsOf(write),
      ),
    update: (write, oldVersion) =>
      change(
        `UPDATE ${table} SET version = :new_version, body = :new_body, written_at = ${NOW}, keep_until = ${NOW} + :keep_ms
         WHERE id = :id AND version = :old_version RETURNING written_at INTO :answer`,
        { ...bindsOf(write), old_version: Buffer.from(oldVersion) },
      ),
    delete: (id, oldVersion) =>
      change(
        `DELETE FROM ${table} WHERE id = :id AND version = :old_version RETURNING written_at INTO :answer`,
        {
          id: Buffer.from(id),
          old_version: Buffer.from(oldVersion),
        },
      ),
    drawTokens: (id, count) =>
      change(
        `BEGIN
           BEGIN
             INSERT INTO ${table} (id, written_at, token) VALUES (:id, 0, 0);
           EXCEPTION WHEN DUP_VAL_ON_INDEX THEN NULL;
           END;
           UPDATE ${table} SET token = GREATEST(token, ${NOW_MICROS}) + :drawn WHERE id = :id RETURNING token INTO :answer;
         END;`,
        { id: Buffer.from(id), drawn: count },
      ),
    sweep: (limit) =>
      change(
        `BEGIN DELETE FROM ${table} WHERE keep_until < ${NOW} AND ROWNUM <= ${limit}; :answer := SQL%ROWCOUNT; END;`,
        {},
      ),

    readMany(ids) {
      const binds = Object.fromEntries(padToFewSizes(ids).map((id, i) => [`id${i}`, Buffer.from(id)]));
      const list = Object.keys(binds).map((bind) => `:${bind}`);
      return query(`SELECT ${columns}, id FROM dual LEFT JOIN ${table} ON id IN (${list.join(', ')})`, binds);
    },

    create: [
      `CREATE TABLE ${table} (
  id RAW(63) PRIMARY KEY,
  version RAW(22),
  body BLOB,
  written_at NUMBER(19) NOT NULL,
  keep_until NUMBER(19),
  token NUMBER(19)
)`,
    ],
    transactionTables,
    drop: tables.map((each) => `DROP TABLE ${each}`),
    grant: (role) => [
      ...tables.map((each) => `GRANT SELECT, INSERT, UPDATE, DELETE ON ${each} TO ${quoteOracleName(role)}`),
      ...(engine === 'session' ? [grantLocks(quoteOracleName(role))] : []),
    ],
  };
}

export function grantLocks(quotedRole: string): string {
  return `GRANT EXECUTE ON SYS.DBMS_LOCK TO ${quotedRole}`;
}

function bindsOf({ id, version, body, keepMs }: Write): OracleStatement['binds'] {
  return {
    id: Buffer.from(id),
    new_version: Buffer.from(version),
    new_body: Buffer.from(body),
    keep_ms: keepMs,
  };
}
