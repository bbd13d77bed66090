import { LockError, messageOf, outage, refusal } from '../../../core/errors.ts';

/** Replies that retrying will not cure, and what to say of each. */
const REFUSALS: readonly (readonly [RegExp, string])[] = [
  [/^(NOAUTH|WRONGPASS)|^ERR .*(AUTH|password)/, 'Redis refused the login; check the user and the password'],
  [/^NOPERM|^ERR .*(ACL|can't (run|access))/, 'Redis denied a command; holdfast doctor lists what is needed'],
  [/^(MOVED|CROSSSLOT)/, 'this is a node of a Redis Cluster; use redis+cluster:// or a Cluster client'],
  [/certificate/i, "Redis's certificate was not accepted; name its authority with cacert=FILE"],
  [/^ERR (?!max number of clients)|^(DENIED|WRONGTYPE)/, 'Redis refused the request'],
];

/** Sorts what a driver threw, or a script reported, into refusals and outages. */
export function toLockError(error: unknown): LockError {
  if (error instanceof LockError) return error;
  const message = messageOf(error);
  // A failed login carries its arguments: in a property from ioredis, and in the text from some servers.
  const told = message.replace(/, with args beginning with.*/s, '');
  const cause = told !== message || 'command' in Object(error) ? new Error(told) : error;
  const remedy = REFUSALS.find(([reply]) => reply.test(told))?.[1];
  if (remedy) return refusal(remedy, cause);
  return outage(
    isFromReplica(told) ? 'this Redis is a replica, not the primary' : 'Redis is unavailable',
    cause,
  );
}

export function isFromReplica(message: string): boolean {
  return /\bREADONLY\b/.test(message);
}
