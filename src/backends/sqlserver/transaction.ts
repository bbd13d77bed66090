import { permanentError } from '../../core/errors.ts';
import {
  type LockOutcome,
  notATransaction,
  oneByOne,
  type SqlTransaction,
  type TransactionDialect,
} from '../../kit/sql/transaction.ts';
import { sqlserverKey } from './keys.ts';
import { sqlserverFences } from './transaction-tables.ts';

const OUTCOMES: Record<number, LockOutcome> = { 0: 'granted', 1: 'granted', [-1]: 'busy', [-3]: 'deadlock' };
/** A status of holdfast's own. Outside a transaction the server returns -999, as it does for any bad call. */
const NO_TRANSACTION = 100;
const CREATION_WAIT_MS = 10_000;

export const sqlserverTransactions: TransactionDialect = {
  isolations: ['read uncommitted', 'read committed', 'repeatable read', 'serializable', 'snapshot'],

  async lock(tx, request) {
    const taken: string[] = [];
    const outcome = await oneByOne(request, async ({ resource, mode }, waitMs) => {
      const key = sqlserverKey(resource);
      const answer = await getAppLock(tx, key, mode === 'shared' ? 'Shared' : 'Exclusive', waitMs);
      if (answer === 'granted') taken.push(key);
      return answer;
    });
    // Grants are counted, so this spares a lock that the transaction held before.
    for (const key of outcome === 'granted' ? [] : taken)
      await tx.rows("EXEC sp_releaseapplock @Resource = ?, @LockOwner = 'Transaction'", [key]);
    return outcome;
  },

  async raiseFence(tx, id, token, storage) {
    const { quoted: table, create } = sqlserverFences(storage.table);
    const [depth, objectId] = await tx.first('SELECT @@TRANCOUNT AS depth, OBJECT_ID(?) AS id', [table]);
    if (Number(depth) === 0) throw notATransaction();
    if (objectId === null && storage.createSchema) {
      await getAppLock(tx, 'holdfast:create', 'Exclusive', CREATION_WAIT_MS);
      await tx.rows(create);
    }
    const [greatest] = await tx.first(
      `MERGE ${table} WITH (HOLDLOCK) AS fence USING (SELECT '${id}' AS id) AS given ON fence.id = given.id
WHEN MATCHED THEN UPDATE SET token = CASE WHEN fence.token > ${token} THEN fence.token ELSE ${token} END
WHEN NOT MATCHED THEN INSERT (id, token) VALUES (given.id, ${token})
OUTPUT inserted.token;`,
    );
    return greatest;
  },
};

async function getAppLock(
  tx: SqlTransaction,
  key: string,
  mode: string,
  waitMs: number,
): Promise<LockOutcome> {
  const [status] = await tx.first(
    `DECLARE @status int = ${NO_TRANSACTION};
IF @@TRANCOUNT > 0 EXEC @status = sp_getapplock @Resource = ?, @LockMode = '${mode}', @LockOwner = 'Transaction', @LockTimeout = ${waitMs};
SELECT @status AS status;`,
    [key],
  );
  if (status === NO_TRANSACTION) throw notATransaction();
  const outcome = typeof status === 'number' && OUTCOMES[status];
  if (!outcome) throw permanentError(`sp_getapplock returned ${status}`);
  return outcome;
}
