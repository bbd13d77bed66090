import { classifier, permanent } from '../../kit/errors.ts';
import { messageOf } from '../../util/errors.ts';

const TLS_REMEDY = "check the URL's ca, cert and key, and the host name";

/**
 * etcd's clients tell its errors apart by their text, which the server keeps stable for that reason.
 * @see https://pkg.go.dev/go.etcd.io/etcd/api/v3/v3rpc/rpctypes
 */
export const toLockError = classifier({
  server: 'etcd',
  caRemedy: TLS_REMEDY,
  rules: [
    [
      /permission denied/,
      permanent("etcd refused access; give this user's role the grant that `holdfast schema` prints"),
    ],
    [/authentication failed/, permanent('etcd refused the login; check the user and password')],
    [/user name is empty/, permanent('etcd needs a login; give one, as in etcd://USER:PASSWORD@HOST')],
    [/space exceeded/, permanent('etcd is full; compact and defragment it, then run `etcdctl alarm disarm`')],
    [
      /too large|larger than max/,
      permanent('etcd refused a request as too large; raise its --max-request-bytes'),
    ],
    [
      /CommonName/,
      permanent("etcd's gateway takes no login from a certificate; use one with no CN, or an etcd3 client"),
    ],
    [/certificate/i, permanent(`TLS with etcd failed; ${TLS_REMEDY}`)],
    [/wrong version number/, permanent('this port does not speak TLS; use etcd://, not etcds://')],
    [
      /HTTP (200|40[04])|Parse Error/,
      permanent("this is not etcd's gateway; check the port, etcds:// for TLS, and --enable-grpc-gateway"),
    ],
  ],
});

export function isLeaseGone(error: unknown): boolean {
  return /requested lease not found/.test(messageOf(error));
}
