// Every library has its own form of results and errors. These functions read them all.

import { messageOf } from '../../../util/errors.ts';
import { causeOf, type DriverError } from '../../errors.ts';

type NamedRow = Record<string, unknown>;

/** @see https://www.prisma.io/docs/orm/reference/error-reference */
const PRISMA_CODE = /^P[1-6]\d{3}$/;
/** Prisma and PlanetScale keep the server's code only in the message. */
const CODE_IN_MESSAGE = /Code: `(\w+)`|\(errno (\d+)\)/;

/** Libraries return `{ rows }`, `{ recordset }`, `{ records }`, `[rows, metadata]` or the rows themselves. */
export function rowsOf(result: unknown): NamedRow[] {
  if (Array.isArray(result)) return Array.isArray(result[0]) ? result[0] : result;
  const { rows, recordset, records } = (result ?? {}) as Record<string, NamedRow[] | undefined>;
  return rows ?? recordset ?? records ?? [];
}

/** Undoes mysql2's `nestTables`, which groups columns in objects, and `typeCast: false`, which leaves them as bytes. */
export function columnsOf(row: object): unknown[] {
  return Object.values(row).flatMap((value) => {
    if (value instanceof Uint8Array) return new TextDecoder().decode(value);
    const isGroup =
      typeof value === 'object' &&
      value !== null &&
      [Object.prototype, null].includes(Object.getPrototypeOf(value));
    return isGroup ? columnsOf(value) : [value];
  });
}

/** Returns how many rows a write changed, or `undefined` if the result does not say. */
export function countOf(result: unknown): number | undefined {
  if (typeof result === 'number') return result;
  const { affectedRows, numAffectedRows, rowsAffected } = (result ?? {}) as Record<string, unknown>;
  const count = affectedRows ?? numAffectedRows ?? rowsAffected;
  if (typeof count === 'number' || typeof count === 'bigint') return Number(count);
  return Array.isArray(result) ? countOf(result[0]) : undefined;
}

/** Removes the wrappers of Sequelize, TypeORM and Drizzle. */
export function driverError(error: unknown): unknown {
  const { original, driverError, cause } = (error ?? {}) as Record<string, unknown>;
  return original ?? driverError ?? cause ?? error;
}

/** Returns an error with the server's code where `pg`, `mysql2` and `tedious` have it: `code`, `errno` and `number`. */
export function withServerCode(thrown: unknown): DriverError {
  const error = causeOf(driverError(thrown));
  const message = messageOf(error);
  const [, ofPrisma, ofVitess] = CODE_IN_MESSAGE.exec(message) ?? [];
  // Bun has PostgreSQL's SQLSTATE in `errno`.
  const code = ofPrisma ?? ofVitess ?? (typeof error.errno === 'string' ? error.errno : undefined);
  // Prisma's own codes look like SQLSTATEs, but report a failure to reach the server.
  if (code === undefined && !PRISMA_CODE.test(String(error.code))) return error;
  const number = /^\d+$/.test(code ?? '') ? Number(code) : undefined;
  return causeOf(Object.assign(new Error(message.trim(), { cause: error }), { code, errno: number, number }));
}
