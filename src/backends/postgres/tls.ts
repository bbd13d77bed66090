import { createSecureContext, type SecureContextOptions } from 'node:tls';
import { invalid } from '../../core/errors.ts';
import { readChoice, readFlag } from '../../kit/settings.ts';
import { readTextFile, readTls, type TlsSettings } from '../../kit/tls.ts';
import { messageOf } from '../../util/errors.ts';
import { choiceOf, type Params, paramOf } from './params.ts';

/** @see https://www.postgresql.org/docs/current/libpq-ssl.html#LIBPQ-SSL-PROTECTION */
const MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full', 'no-verify'] as const;
const VERSIONS = ['TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3'] as const;
const JAVA_FACTORIES = ['LibPQ', 'DefaultJavaSSL', 'NonValidating'].map(
  (name) => `org.postgresql.ssl.${name}Factory`,
);
const FILE_PARAMS = { ca: 'sslrootcert', cert: 'sslcert', key: 'sslkey' };
/** Each of these asks for TLS if no mode is given. */
const TLS_ONLY_PARAMS = [
  ...Object.values(FILE_PARAMS),
  'RootCertificate',
  'SSLCertificate',
  'sslcrl',
  'ssl_min_protocol_version',
];

type Mode = (typeof MODES)[number];

export interface TlsPlan {
  /** Whether to go on without TLS if the server has none. */
  readonly isOptional: boolean;
  /** The settings for `pg`. The files are read at each call, so that a renewed certificate is picked up. */
  driverConfig(): object;
}

/** Reads every driver's way to ask for TLS. `pg` never sees these parameters, since some values crash it. */
export function readTlsParams(params: Params): TlsPlan {
  const isBound = choiceOf(params, 'channel_binding', ['disable', 'prefer', 'require']) === 'require';
  const isDirect = choiceOf(params, 'sslnegotiation', ['postgres', 'direct']) === 'direct';
  const needsTls = isBound || isDirect;
  const trust = readTrust(params);
  const isImplied = needsTls || trust !== undefined || TLS_ONLY_PARAMS.some((name) => paramOf(params, name));
  const mode = readMode(params) ?? (isImplied ? 'require' : undefined);
  // Without any of these parameters, `pg` follows PGSSLMODE.
  if (mode === undefined) return { isOptional: false, driverConfig: () => ({}) };
  if (mode === 'disable' && !needsTls) return { isOptional: false, driverConfig: () => ({ ssl: false }) };

  const files = readFiles(params);
  const isLibpq = readFlag(paramOf(params, 'uselibpqcompat'), 'uselibpqcompat', false);
  const isOverruled = trust === 'none' && mode.startsWith('verify');
  const verify = trust && !isOverruled ? trust : verificationOf(mode, files, isLibpq);
  // `pg` binds the login to the channel only if the server offers to, so the certificate has to prove the server.
  if (mode === 'disable' || (isBound && verify === 'none'))
    throw invalid(
      `${isBound ? 'channel_binding=require' : 'sslnegotiation=direct'} needs more: write sslmode=verify-full`,
    );
  const minVersion = choiceOf(params, 'ssl_min_protocol_version', VERSIONS);
  const maxVersion = choiceOf(params, 'ssl_max_protocol_version', VERSIONS);
  const crlFile = paramOf(params, 'sslcrl');
  return {
    isOptional: (mode === 'allow' || mode === 'prefer') && !needsTls,
    driverConfig() {
      const crl = crlFile && readTextFile(crlFile, 'sslcrl');
      const ssl = { ...readTls({ ...files, verify }, FILE_PARAMS), minVersion, maxVersion, crl };
      checkKeys(ssl);
      return { ssl, enableChannelBinding: isBound, ...(isDirect && { sslnegotiation: 'direct' }) };
    },
  };
}

/** `sslmode` decides, but never weakens `ssl=true` so far that TLS could be left out. */
function readMode(params: Params): Mode | undefined {
  const named = toMode(paramOf(params, 'sslmode'), 'sslmode');
  const flag = paramOf(params, 'ssl', 'requiressl', 'useSSL');
  const flagged = toMode(
    flag?.replace(/^(true|1|yes|on)$/i, 'require').replace(/^(false|0|no|off)$/i, 'disable'),
    'ssl',
  );
  if (flagged !== 'require') return named ?? flagged;
  if (named === 'disable') throw invalid('the URL both asks for TLS and disables it: keep only sslmode');
  return named === undefined || named === 'allow' || named === 'prefer' ? flagged : named;
}

/** Npgsql writes `VerifyFull`. */
function toMode(value: string | undefined, name: string): Mode | undefined {
  return value === undefined
    ? undefined
    : readChoice(value.toLowerCase().replace(/^verify[-_]?/, 'verify-'), name, MODES);
}

/** What Prisma, JDBC, Npgsql and `sslrootcert=system` say about the server's certificate, apart from the mode. */
function readTrust(params: Params): 'full' | 'none' | undefined {
  const accept = choiceOf(params, 'sslaccept', ['strict', 'accept_invalid_certs']);
  const factory = choiceOf(params, 'sslfactory', JAVA_FACTORIES);
  if (accept === 'strict' || paramOf(params, 'sslrootcert') === 'system') return 'full';
  const trustsAny = readFlag(paramOf(params, 'TrustServerCertificate'), 'Trust Server Certificate', false);
  return trustsAny || accept || factory?.endsWith('NonValidatingFactory') ? 'none' : undefined;
}

function readFiles(params: Params): TlsSettings {
  const root = paramOf(params, 'sslrootcert', 'RootCertificate');
  const cert = paramOf(params, 'sslcert', 'SSLCertificate');
  const key = paramOf(params, 'sslkey');
  const passphrase = paramOf(params, 'sslpassword');
  // To Prisma, `sslcert` is the authority. A client's own certificate would come with a key.
  if (key === undefined && root === undefined) return { ca: cert };
  return { ca: root === 'system' ? undefined : root, cert, key, passphrase };
}

/** `require` verifies in full, as it does in `pg`, unless `uselibpqcompat` asks for libpq's meaning. */
function verificationOf(mode: Mode, { ca }: TlsSettings, isLibpq: boolean): TlsSettings['verify'] {
  if (mode === 'no-verify') return 'none';
  if (mode === 'verify-ca') return ca === undefined ? 'full' : 'ca';
  if (mode === 'verify-full' || (mode === 'require' && !isLibpq)) return 'full';
  return ca === undefined ? 'none' : 'ca';
}

/** `pg` would find a bad key only inside a socket's event handler. */
function checkKeys(ssl: SecureContextOptions): void {
  try {
    if (ssl.key || ssl.cert || ssl.crl) createSecureContext(ssl);
  } catch (error) {
    throw invalid(`sslcert, sslkey, sslpassword or sslcrl cannot be used: ${messageOf(error)}`, error);
  }
}
