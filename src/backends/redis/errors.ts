import { type LockError, transientError } from '../../core/errors.ts';
import {
  type Classify,
  causeOf,
  classifier,
  type DriverError,
  type ErrorRule,
  permanent,
  transient,
} from '../../kit/errors.ts';
import { messageOf } from '../../util/errors.ts';

const FROM_REPLICA = /\bREADONLY\b|^ERR WAIT cannot be used with replica/;
const MOVED = /^(MOVED|ASK) /;
const BAD_LOGIN = /^(NOAUTH|WRONGPASS)|^ERR .*(AUTH|password)/;

/** The rest are transient, as are those of a failover: `LOADING`, `MASTERDOWN`, `CLUSTERDOWN` and `TRYAGAIN`. */
const RULES: readonly ErrorRule[] = [
  [FROM_REPLICA, (cause) => transientError('this Redis is a replica, not the primary', cause)],
  [BAD_LOGIN, permanent('Redis refused the login; check the user and the password')],
  [
    /^NOPERM|^ERR .*(ACL|can't (run|access))/,
    permanent('Redis denied a command; holdfast doctor lists what is needed'),
  ],
  [
    /^(MOVED|CROSSSLOT)/,
    permanent('this is a node of a Redis Cluster; use redis+cluster:// or a Cluster client'),
  ],
  [/^ERR (?!max number of clients)|^(DENIED|WRONGTYPE)/, permanent()],
];

/** Classifies what a driver threw, or a script reported. */
export const classify = classifyWith();
/** A redirection that a Cluster client has not followed means that the slots are moving. */
export const classifyOnCluster = classifyWith([MOVED, transient]);
export const classifyFromSentinel = classifyWith([
  BAD_LOGIN,
  permanent('Sentinel refused the login; check sentinelUsername and sentinelPassword'),
]);

export function isFromReplica(message: string): boolean {
  return FROM_REPLICA.test(message);
}

/** Whether the server that answered is no longer the one to ask. */
export function hasMoved(error: LockError): boolean {
  const message = messageOf(causeOf(error));
  return isFromReplica(message) || MOVED.test(message);
}

/** Whether a script was refused, before it ran, because its keys are in different slots. */
export function isCrossSlot(error: unknown): boolean {
  return /^(ERR )?CROSSSLOT/.test(messageOf(causeOf(error)));
}

export function isBadLogin(error: unknown): boolean {
  return BAD_LOGIN.test(messageOf(error));
}

function classifyWith(...rules: ErrorRule[]): Classify {
  const caRemedy = 'name its authority with cacert=FILE';
  return classifier({ server: 'Redis', caRemedy, redact, rules: [...rules, ...RULES] });
}

/** A failed login carries its arguments: in a property from ioredis, and in the text from some servers. */
function redact(error: DriverError): Error {
  const message = messageOf(error);
  const safe = message.replace(/, with args beginning with.*/s, '');
  return safe !== message || 'command' in error ? new Error(safe) : error;
}
