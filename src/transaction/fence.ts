import { invalid, LockError, permanentError } from '../core/errors.ts';
import { type Name, showName, toResource } from '../core/names.ts';
import { checkOptions, readNamespace } from '../core/options.ts';
import { FENCES_TABLE } from '../kit/sql/transaction.ts';
import { quote } from '../util/text.ts';
import { toTransaction } from './database.ts';
import { DIALECTS } from './dialects.ts';
import { inTurn } from './lock.ts';
import { readStorage, STORAGE_OPTIONS } from './options.ts';
import type { StorageOptions } from './types.ts';

/**
 * Records a fencing token for `name`, or throws `STALE` if a greater one has been committed. Later checks of that
 * name wait for `tx` to end, so a holder that lost its lock cannot write after the next holder. Call it before your
 * writes, and let its error roll the transaction back.
 *
 * @param token The result of `held.fence()`, on any back end.
 */
export async function checkFence(
  tx: object,
  name: Name,
  token: number,
  options?: StorageOptions,
): Promise<void> {
  const db = toTransaction(tx);
  const given = checkOptions(options, STORAGE_OPTIONS);
  const { key } = toResource(name, readNamespace(given.namespace), 'lock');
  const storage = readStorage(given, FENCES_TABLE);
  if (!Number.isSafeInteger(token) || token < 0)
    throw invalid(`the token must be the number from \`await held.fence()\`, not ${quote(token)}`);

  const stored = await inTurn(tx, () => DIALECTS[db.dialect].raiseFence(db, key, token, storage));
  const greatest = Number(stored);
  if (greatest > token)
    throw new LockError('STALE', `token ${token} for ${showName(name)} is stale: ${greatest} has been seen`);
  if (greatest !== token) throw permanentError(`the fence of ${showName(name)} reads ${quote(stored)}`);
}
