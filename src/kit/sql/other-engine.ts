// A session lock and a lease of one name are different locks. Using both on one database is usually a mistake.

import type { Finding } from '../../core/contracts.ts';
import type { SqlDatabase } from './dialect.ts';
import type { SqlSettings } from './options.ts';

type EngineName = SqlSettings['engine'];

/** Asks the server whether any client is using an engine in this database. It must be cheap: `connect` calls it. */
export type IsInUse = (engine: EngineName, database: SqlDatabase) => Promise<boolean>;

const WARNED = Symbol.for('holdfast.warnedOfOtherEngine');
const REMEDY = 'give every client that shares a name the same engine';
const MESSAGES: Readonly<Record<EngineName, string>> = {
  lease: 'other clients use session locks in this database, which do not exclude leases of the same name',
  session:
    'other clients use engine=lease in this database, and leases do not exclude session or transaction locks of the same name',
};

export async function checkOtherEngine(
  isInUse: IsInUse,
  ours: EngineName,
  database: SqlDatabase,
): Promise<Finding> {
  return (await isInUse(ours === 'lease' ? 'session' : 'lease', database))
    ? { check: 'engines', level: 'warning', message: MESSAGES[ours], remedy: REMEDY }
    : { check: 'engines', level: 'ok', message: 'no client is seen to use the other engine' };
}

export function hasWarnedOfOtherEngine(): boolean {
  return WARNED in globalThis;
}

/** Warns once in a process, even one that has loaded both builds. */
export function warnOfOtherEngine(ours: EngineName): void {
  if (hasWarnedOfOtherEngine()) return;
  Object.defineProperty(globalThis, WARNED, { value: true, configurable: true });
  process.emitWarning(`holdfast: ${MESSAGES[ours]}; ${REMEDY}`, { code: 'HOLDFAST_MIXED_ENGINES' });
}
