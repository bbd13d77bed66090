import { transientError } from '../../../core/errors.ts';
import { classifier, type DriverError, permanent } from '../../../kit/errors.ts';
import { messageOf } from '../../../util/errors.ts';

const READ_ONLY = /\bREADONLY\b/;

/** Sorts what a driver threw, or a script reported. */
export const toLockError = classifier({
  server: 'Redis',
  caRemedy: 'name its authority with cacert=FILE',
  redact,
  rules: [
    [
      /^(NOAUTH|WRONGPASS)|^ERR .*(AUTH|password)/,
      permanent('Redis refused the login; check the user and the password'),
    ],
    [
      /^NOPERM|^ERR .*(ACL|can't (run|access))/,
      permanent('Redis denied a command; holdfast doctor lists what is needed'),
    ],
    [
      /^(MOVED|CROSSSLOT)/,
      permanent('this is a node of a Redis Cluster; use redis+cluster:// or a Cluster client'),
    ],
    [/^ERR (?!max number of clients)|^(DENIED|WRONGTYPE)/, permanent()],
    [READ_ONLY, (cause) => transientError('this Redis is a replica, not the primary', cause)],
  ],
});

export function isFromReplica(message: string): boolean {
  return READ_ONLY.test(message);
}

/** A failed login carries its arguments: in a property from ioredis, and in the text from some servers. */
function redact(error: DriverError): Error {
  const message = messageOf(error);
  const told = message.replace(/, with args beginning with.*/s, '');
  return told !== message || 'command' in error ? new Error(told) : error;
}
