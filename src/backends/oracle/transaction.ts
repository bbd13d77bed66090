import { permanentError } from '../../core/errors.ts';
import { withTable } from '../../kit/sql/create.ts';
import {
  type LockOutcome,
  oneByOne,
  type SqlTransaction,
  type TransactionDialect,
} from '../../kit/sql/transaction.ts';
import { messageOf } from '../../util/errors.ts';
import { isUnknownTable } from './errors.ts';
import { oracleKey } from './keys.ts';
import { oracleFences } from './transaction-tables.ts';

const MODES = { shared: 4, exclusive: 6 };
const OUTCOMES: Record<number, LockOutcome> = { 0: 'granted', 1: 'busy', 2: 'deadlock' };
const ALREADY_HELD = 4;

export const oracleTransactions: TransactionDialect = {
  isolations: ['read committed', 'serializable'],
  // Only a transaction's first statement can set it, and a read-only one always reads from one snapshot.
  readOnly: () => ['COMMIT', 'SET TRANSACTION READ ONLY'],

  async lock(tx, request) {
    const taken: (string | number)[] = [];
    const outcome = await oneByOne(request, async ({ resource, mode }, waitMs) => {
      const key = oracleKey(resource);
      // Oracle counts whole seconds. The caller polls through what is left.
      const terms = `, lockmode => ${MODES[mode]}, timeout => ${Math.floor(waitMs / 1000)}`;
      let status = await dbmsLock(tx, 'REQUEST', key, `${terms}, release_on_commit => TRUE`);
      if (status === 0) taken.push(key);
      if (status === ALREADY_HELD) status = mode === 'shared' ? 0 : await dbmsLock(tx, 'CONVERT', key, terms);
      const answer = OUTCOMES[status];
      if (!answer) throw permanentError(`DBMS_LOCK returned ${status}`);
      return answer;
    });
    for (const key of outcome === 'granted' ? [] : taken) await dbmsLock(tx, 'RELEASE', key, '');
    return outcome;
  },

  async raiseFence(tx, id, token, storage) {
    const { quoted: table, create } = oracleFences(storage.table);
    const raise = (): Promise<unknown> =>
      tx.rows(`MERGE INTO ${table} fence USING dual ON (fence.id = '${id}')
WHEN MATCHED THEN UPDATE SET token = GREATEST(token, ${token})
WHEN NOT MATCHED THEN INSERT (id, token) VALUES ('${id}', ${token})`);
    const onNeed = {
      name: storage.table,
      createSchema: storage.createSchema,
      isMissing: isUnknownTable,
      create: () => createTable(tx, create),
    };
    await withTable(onNeed, raise)
      // Of two first merges of one name, the second fails when the first commits.
      .catch((error: unknown) => (is(error, 'ORA-00001') ? raise() : Promise.reject(error)));
    return (await tx.first(`SELECT token FROM ${table} WHERE id = '${id}'`))[0];
  },
};

/** Returns the call's status. That travels in an error, because no two libraries agree on OUT binds. */
async function dbmsLock(
  tx: SqlTransaction,
  call: string,
  key: string | number,
  terms: string,
): Promise<number> {
  const isNamed = typeof key === 'string';
  // The lock ends with the transaction, so there has to be one. Plain ALLOCATE_UNIQUE would commit it.
  const block = `DECLARE
  handle VARCHAR2(128);
  status INTEGER;
  txn VARCHAR2(200) := DBMS_TRANSACTION.LOCAL_TRANSACTION_ID(TRUE);
BEGIN
  ${isNamed ? 'SYS.DBMS_LOCK.ALLOCATE_UNIQUE_AUTONOMOUS(?, handle);' : ''}
  status := SYS.DBMS_LOCK.${call}(${isNamed ? 'lockhandle => handle' : `id => ${key}`}${terms});
  IF status <> 0 THEN RAISE_APPLICATION_ERROR(-20900 - status, 'holdfast'); END IF;
END;`;
  try {
    await tx.rows(block, isNamed ? [key] : []);
    return 0;
  } catch (error) {
    const status = /ORA-2090(\d): holdfast/.exec(messageOf(error))?.[1];
    if (status) return Number(status);
    if (!is(error, 'PLS-00201')) throw error;
    throw permanentError(
      'DBMS_LOCK cannot be called: as SYS, run GRANT EXECUTE ON SYS.DBMS_LOCK TO this user',
      error,
    );
  }
}

/** DDL commits, so it gets a transaction of its own. */
async function createTable(tx: SqlTransaction, ddl: string): Promise<void> {
  await tx
    .rows('DECLARE PRAGMA AUTONOMOUS_TRANSACTION; BEGIN EXECUTE IMMEDIATE ?; END;', [ddl])
    .catch((error: unknown) => is(error, 'ORA-00955') || Promise.reject(error));
}

function is(error: unknown, code: string): boolean {
  return messageOf(error).includes(code);
}
