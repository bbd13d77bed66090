import {
  causeOf,
  classifier,
  type DriverError,
  isSocketError,
  permanent,
  transient,
} from '../../kit/errors.ts';
import { withServerCode } from '../../kit/sql/clients/results.ts';

/** @see https://dev.mysql.com/doc/mysql-errors/8.4/en/server-error-reference.html */
export const ERRNO = {
  unknownDatabase: 1049,
  duplicateKey: 1062,
  unknownThread: 1094,
  unknownTable: 1146,
  deadlock: 1213,
  cannotPrepare: 1295,
  unknownSavepoint: 1305,
  interrupted: 1317,
  tableNewerThanSnapshot: 1412,
  mariadbTimeLimit: 1969,
  timeLimit: 3024,
  userLockDeadlock: 3058,
} as const;

/** The limits of the server, of every user, and of this account. */
const TOO_MANY_CONNECTIONS: readonly unknown[] = [1040, 1203, 1226];

const TRANSIENT: ReadonlySet<unknown> = new Set([
  ...TOO_MANY_CONNECTIONS,
  ...[1053, 1152, 1158, 1159, 1160, 1161, 1927, 3169, 4031], // the server is ending this connection
  ...[1290, 1792, 1836], // a failover has made the server read-only
  ...[1020, 1205, ERRNO.deadlock], // another transaction was in the way
  ...[ERRNO.interrupted, ERRNO.timeLimit, ERRNO.mariadbTimeLimit],
]);

export const classify = classifier({
  server: 'MySQL',
  caRemedy: 'name its CA with ssl-ca=FILE',
  rules: [
    [({ errno }) => TRANSIENT.has(errno), transient],
    // The server's numbers are positive, and the operating system's negative.
    [({ errno }) => Number(errno) > 0, permanent()],
    [isConnectionFailure, transient],
    // The driver's other fatal errors are about TLS or logging in.
    [({ fatal }) => fatal, permanent()],
  ],
});

/** Returns the server's error number, from the driver's error or from a `LockError` around it. */
export function errnoOf(error: unknown): number | undefined {
  const cause = causeOf(error);
  const errno = cause.errno ?? withServerCode(cause).errno;
  return errno === undefined ? undefined : Number(errno);
}

export function isTooManyConnections(error: unknown): boolean {
  return TOO_MANY_CONNECTIONS.includes(errnoOf(error));
}

export function isUnknownTable(error: unknown): boolean {
  // At login the same number means that the URL's database is missing, and there is no statement.
  const isOfStatement = typeof causeOf(error).sql === 'string';
  return errnoOf(error) === ERRNO.unknownTable || (errnoOf(error) === ERRNO.unknownDatabase && isOfStatement);
}

function isConnectionFailure(error: DriverError): boolean {
  const { fatal, code = '', message } = error;
  // A closed connection's error has no code, and during the TLS handshake the driver overwrites the socket's.
  const isOfSocket =
    /^(E[^R]\w+|PROTOCOL_\w+|)$/.test(String(code)) || /ECONNRESET|socket disconnected/.test(message);
  return isSocketError(error) || (fatal === true && isOfSocket);
}
