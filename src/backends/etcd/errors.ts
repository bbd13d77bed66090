import { LockError, permanentError, transientError } from '../../core/errors.ts';
import { messageOf } from '../../util/errors.ts';

/** etcd's clients tell its errors apart by their text, which the server keeps stable for that reason. */
const REMEDIES: readonly (readonly [RegExp, string])[] = [
  [/permission denied/, "etcd refused access; give this user's role the grant that `holdfast schema` prints"],
  [/authentication failed/, 'etcd refused the login; check the user and password'],
  [/user name is empty/, 'etcd needs a login; give one, as in etcd://USER:PASSWORD@HOST'],
  [/space exceeded/, 'etcd is full; compact and defragment it, then run `etcdctl alarm disarm`'],
  [/too large|larger than max/, 'etcd refused a request as too large; raise its --max-request-bytes'],
  [/CommonName/, "etcd's gateway takes no login from a certificate; use one with no CN, or an etcd3 client"],
  [/certificate/i, "TLS with etcd failed; check the URL's ca, cert and key, and the host name"],
  [/wrong version number/, 'this port does not speak TLS; use etcd://, not etcds://'],
  [
    /HTTP (200|40[04])|Parse Error/,
    "this is not etcd's gateway; check the port, etcds:// for TLS, and --enable-grpc-gateway",
  ],
];

export function toLockError(error: unknown): LockError {
  if (error instanceof LockError) return error;
  const remedy = REMEDIES.find(([pattern]) => pattern.test(messageOf(error)))?.[1];
  return remedy ? permanentError(remedy, error) : transientError('a request to etcd failed', error);
}

export function isLeaseGone(error: unknown): boolean {
  return /requested lease not found/.test(messageOf(error));
}
