import { causeOf, classifier, permanent, transient } from '../../kit/errors.ts';
import { messageOf } from '../../util/errors.ts';

/** @see https://docs.oracle.com/en/error-help/db/ */
export const ORA = {
  duplicateKey: 1,
  unknownSession: 30,
  markedForKill: 31,
  interrupted: 1013,
  badBlock: 6550,
} as const;

/** The driver's codes for a network that failed, and the server's for a session or an instance that is ending. */
const CONNECTION_ENDED =
  /^(NJS-(003|50[0134]|51[0138]|521|530)|DPI-10(10|80)|ORA-(00028|0101[24]|0103[34]|01089|0109[02]|02396|0311[34]|03135))\b/;
/** The limits of the instance, of this user's profile, and of the listener. */
const TOO_MANY_CONNECTIONS = /^ORA-(00018|00020|02391|125(1[69]|20))\b/;
/** A full pool, a listener that is not ready, another statement in the way, or a call that a failover cut off. */
const TRANSIENT =
  /^(NJS-(040|076|123)|DPI-1067|ORA-(00054|00060|01013|12170|125(14|2[18]|37|4[137])|2540[128]))\b/;

export const classify = classifier({
  server: 'Oracle',
  caRemedy: 'put its CA in a wallet, and name that with walletLocation',
  rules: [
    [CONNECTION_ENDED, transient],
    [TOO_MANY_CONNECTIONS, transient],
    [TRANSIENT, transient],
    [/^(ORA|NJS|DPI)-\d/, permanent()],
  ],
});

/** Returns the server's error number, from the driver's error or from a `LockError` around it. */
export function errorNumberOf(error: unknown): unknown {
  return causeOf(error).errorNum;
}

export function hasEndedConnection(error: unknown): boolean {
  return CONNECTION_ENDED.test(messageOf(error));
}

export function isTooManyConnections(error: unknown): boolean {
  return TOO_MANY_CONNECTIONS.test(messageOf(causeOf(error)));
}

/** Inside a PL/SQL block, the server's own error is only quoted. */
export function isUnknownTable(error: unknown): boolean {
  return messageOf(error).includes('ORA-00942');
}
