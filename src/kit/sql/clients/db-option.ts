import { invalid } from '../../../core/errors.ts';
import { quote } from '../../../util/text.ts';
import type { Config } from '../../config.ts';
import { adapt, SUPPORTED_CLIENTS } from './adapters.ts';
import { type Client, type DialectName, dialectNamed } from './client.ts';

/**
 * Reads a back end's `db` option. If a driver's pool or connection lies under it, the result is as if that had been
 * given in its own option. Otherwise the result has `db`, and every statement has to go through that.
 */
export function readDb<C extends Pick<Config, 'client'>>(
  config: C,
  backend: DialectName,
): C & { db?: Client } {
  if (config.client?.option !== 'db') return config;
  let { value } = config.client;
  let db = adapt(value);
  if (!db) throw invalid(`db must be ${SUPPORTED_CLIENTS}, not ${quote(value)}`);
  if (dialectNamed(db.server) !== backend)
    throw invalid(`db is a client of ${quote(db.server)}, so it cannot be given to ${backend}()`);
  if (db.kind === 'transaction') throw notAPool('a transaction');

  for (;;) {
    if (db.option) return { ...config, client: { option: db.option, value } };
    value = db.inner?.();
    const inner = adapt(value);
    if (!inner) break;
    db = inner;
  }
  if (db.kind !== 'pool') throw notAPool(`one ${db.kind} of ${db.library}`);
  return { ...config, db };
}

function notAPool(what: string): Error {
  return invalid(`db must be the pool or the instance, not ${what}: a rollback would undo leases and tokens`);
}
