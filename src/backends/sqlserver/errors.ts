import { classifier, type DriverError, permanent, transient } from '../../kit/errors.ts';

/** @see https://learn.microsoft.com/sql/relational-databases/errors-events/database-engine-events-and-errors */
export const ERROR = {
  unknownTable: 208,
  noViewPermission: [297, 300, 262],
  duplicateKey: 2627,
  cannotOpenDatabase: 4060,
  noKillPermission: 6102,
  unknownSession: 6106,
} as const;

const TOO_MANY_CONNECTIONS: readonly unknown[] = [10928, 17809];
/** @see https://learn.microsoft.com/azure/azure-sql/database/troubleshoot-common-errors-issues */
const TRANSIENT_NUMBERS: ReadonlySet<unknown> = new Set([
  ...TOO_MANY_CONNECTIONS,
  ...[1204, 1205, 1222], // out of locks, or another statement was in the way
  ...[596, 6005], // the server is ending this session
  ...[976, 983, 3906], // a failover is under way
  ...[10929, 40197, 40501, 40613, 49918, 49919, 49920], // Azure SQL is busy or moving
]);
/** Errors 40613, 40197 and 983 at login under Knex or Sequelize, where their numbers cannot be had. */
const TRANSIENT_MESSAGE =
  /is not currently available|service has encountered an error processing your request|Unable to access availability database/;
const TRANSIENT_CODE =
  /^E(SOCKET|TIMEOUT|CLOSE|CONNCLOSED|CONNRESET|PIPE|CANCEL|INSTLOOKUP|INVALIDSTATE|NOTOPEN)$/;

export const classify = classifier({
  server: 'SQL Server',
  caRemedy: 'name its CA with serverCertificate=FILE',
  rules: [
    [(error) => isTransientNumber(detailOf(error, 'number')) || detailOf(error, 'isTransient'), transient],
    [TRANSIENT_MESSAGE, transient],
    [(error) => TRANSIENT_CODE.test(String(error.code ?? detailOf(error, 'code'))), transient],
    // The server has answered a statement or a login.
    [(error) => detailOf(error, 'number') ?? detailOf(error, 'code'), permanent()],
  ],
});

export function isTransientNumber(number: unknown): boolean {
  return TRANSIENT_NUMBERS.has(number);
}

export function isTooManyConnections(error: unknown): boolean {
  return TOO_MANY_CONNECTIONS.includes(detailOf(error, 'number'));
}

/** Returns a property of the innermost error that has it. The drivers wrap errors in three ways. */
export function detailOf(error: unknown, name: 'number' | 'code' | 'isTransient'): unknown {
  if (typeof error !== 'object' || error === null) return undefined;
  const { cause, originalError, errors } = error as DriverError;
  const inner = originalError ?? (Array.isArray(errors) ? errors[0] : cause);
  return detailOf(inner, name) ?? (error as DriverError)[name];
}
