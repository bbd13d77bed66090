import { invalid } from '../../core/errors.ts';
import { foldName, type ParamRules, refuseAll } from '../../kit/config.ts';
import { type Address, formatHost } from '../../kit/url.ts';
import { quote, words } from '../../util/text.ts';

/** Parameters that are options of the driver. */
const DRIVER_OPTIONS = ['configDir', 'walletLocation', 'walletPassword', 'edition'];
/** @see https://node-oracledb.readthedocs.io/en/latest/user_guide/connection_handling.html#easy-connect-syntax-for-connection-strings */
const EASY_CONNECT =
  words(`enable compression failover load_balance recv_buf_size send_buf_size sdu source_route
  retry_count retry_delay https_proxy https_proxy_port connect_timeout transport_connect_timeout recv_timeout
  expire_time wallet_location pool_connection_class pool_purity service_tag connection_id_prefix use_sni`);
const CERTIFICATE_CHECKS =
  words(`ssl_server_cert_dn ssl_server_dn_match ssl_allow_weak_dn_match tls_server_cert_dn
  tls_server_dn_match tls_allow_weak_dn_match`);
const PASSED = ['protocol', 'service_name', ...DRIVER_OPTIONS, ...EASY_CONNECT, ...CERTIFICATE_CHECKS];

export const PARAMS: ParamRules = {
  passed: PASSED,
  harmless:
    words(`encoding nencoding charset events threaded serverVersion poolMin poolMax poolIncrement poolTimeout
    stmtCacheSize defaultRowPrefetch oracle.jdbc.timezoneAsRegion oracle.jdbc.fanEnabled`),
  refused: {
    ...refuseAll('user username password', 'write it in the URL itself, as in oracle://USER:PASSWORD@host'),
    ...refuseAll('service database dbname', 'write it in the URL itself, as in oracle://host/SERVICE'),
    ...refuseAll('schema currentSchema', 'write table=SCHEMA.holdfast_locks'),
    ...refuseAll('ssl tls sslmode', 'write protocol=tcps'),
    sid: 'name a service, as in oracle://host/SERVICE, or an alias of tnsnames.ora with configDir',
    tns_admin: 'write configDir',
    pool_boundary: 'implicit pooling would move a session away from its locks, so remove it',
    ...refuseAll(
      'externalAuth privilege mode accessToken',
      'make a pool of oracledb in code, and give it as oracle({ pool })',
    ),
  },
};

/** Returns the options for `oracledb.getConnection`, and whether they ask for TLS where the URL shows that. */
export function readAddress({ hosts, user, password, path, params }: Address): {
  options: object;
  tls: boolean | undefined;
} {
  const [first] = hosts;
  if (!first) throw invalid('an Oracle URL names a host: oracle://user:password@host:1521/service');
  for (const name of params.keys()) checkSpelling(name);
  const { protocol, service_name: service = path.slice(1), ...rest } = Object.fromEntries(params);
  if (protocol && !/^tcps?$/i.test(protocol))
    throw invalid(`protocol must be tcps, for TLS, or tcp, not ${quote(protocol)}`);
  const isTls = protocol?.toLowerCase() === 'tcps';
  const check = Object.keys(rest).find((name) => CERTIFICATE_CHECKS.includes(name.toLowerCase()));
  if (check && !isTls) throw invalid(`${check} needs TLS: add protocol=tcps`);
  const options = Object.entries(rest).filter(([name]) => DRIVER_OPTIONS.includes(name));
  const settings = Object.entries(rest).filter(([name]) => !DRIVER_OPTIONS.includes(name));
  const connectString = [
    protocol && `${protocol}://`,
    hosts.map(formatHost).join(','),
    service && `/${service}`,
    // Easy Connect needs quotes around a value such as `CN=db,O=shop`.
    ...settings.map(
      ([name, value], i) =>
        `${i === 0 ? '?' : '&'}${name}=${/^[^"]*[=& ]/.test(value) ? `"${value}"` : value}`,
    ),
  ].join('');
  // A bare name may be an alias, whose protocol is in tnsnames.ora.
  const isAlias = connectString === first.host;
  return {
    // Keepalive is off unless `expireTime` gives its minutes.
    options: { user, password, connectString, expireTime: 1, ...Object.fromEntries(options) },
    tls: isAlias ? undefined : isTls,
  };
}

/** The driver ignores a name that is not spelt its way. Only Easy Connect's may be in any case. */
function checkSpelling(param: string): void {
  const spellings = PASSED.filter((name) => foldName(name) === foldName(param));
  const isAnyCase = [...EASY_CONNECT, ...CERTIFICATE_CHECKS].includes(param.toLowerCase());
  if (spellings.length === 0 || spellings.includes(param) || isAnyCase) return;
  throw invalid(`the URL parameter ${quote(param)} would be ignored: write ${spellings[0]}`);
}
