import { createSecureContext, type SecureContextOptions } from 'node:tls';
import { invalid } from '../../core/errors.ts';
import { readChoice, readFlag } from '../../kit/settings.ts';
import { readTextFile, readTls, type TlsSettings } from '../../kit/tls.ts';
import { messageOf } from '../../util/errors.ts';
import { type Params, paramOf } from './params.ts';

/** @see https://www.postgresql.org/docs/current/libpq-ssl.html#LIBPQ-SSL-PROTECTION */
const MODES = ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full', 'no-verify'] as const;
const VERSIONS = ['TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3'] as const;
const JAVA_FACTORIES = ['LibPQFactory', 'DefaultJavaSSLFactory', 'NonValidatingFactory'] as const;

type Mode = (typeof MODES)[number];

export interface TlsPlan {
  /** Whether to go on without TLS if the server has none. */
  readonly isOptional: boolean;
  /** The settings for `pg`. The files are read at each call, so that a renewed certificate is picked up. */
  driverConfig(): object;
}

/** Reads every driver's way to ask for TLS. `pg` never sees these parameters: some values crash it. */
export function readTlsParams(params: Params): TlsPlan {
  const param = (...names: string[]) => paramOf(params, ...names);
  const files = readFiles(params);
  const accept =
    param('sslaccept') && readChoice(param('sslaccept'), 'sslaccept', ['strict', 'accept_invalid_certs']);
  const factory =
    param('sslfactory') &&
    readChoice(param('sslfactory')?.replace('org.postgresql.ssl.', ''), 'sslfactory', JAVA_FACTORIES);
  const trustsAny =
    accept === 'accept_invalid_certs' ||
    factory === 'NonValidatingFactory' ||
    readFlag(param('TrustServerCertificate'), 'Trust Server Certificate', false);
  const binding = readChoice(param('channel_binding')?.toLowerCase() ?? 'disable', 'channel_binding', [
    'disable',
    'prefer',
    'require',
  ]);
  const negotiation = readChoice(param('sslnegotiation')?.toLowerCase() ?? 'postgres', 'sslnegotiation', [
    'postgres',
    'direct',
  ]);
  const limits = {
    minVersion: readVersion(params, 'ssl_min_protocol_version'),
    maxVersion: readVersion(params, 'ssl_max_protocol_version'),
  };

  const needsTls = binding === 'require' || negotiation === 'direct';
  const impliesTls =
    needsTls ||
    accept ||
    factory ||
    trustsAny ||
    [...Object.values(files), ...Object.values(limits), param('sslcrl')].some(Boolean);
  const mode = readMode(params) ?? (impliesTls ? 'verify-full' : undefined);
  // Without any of these parameters, `pg` follows PGSSLMODE.
  if (mode === undefined) return { isOptional: false, driverConfig: () => ({}) };
  if (mode === 'disable') {
    if (needsTls)
      throw invalid('channel_binding=require and sslnegotiation=direct need TLS: write sslmode=verify-full');
    return { isOptional: false, driverConfig: () => ({ ssl: false }) };
  }

  const isStrict = accept === 'strict' || param('sslrootcert') === 'system';
  const isLibpq = readFlag(param('uselibpqcompat'), 'uselibpqcompat', false);
  const verify = isStrict
    ? 'full'
    : trustsAny && !mode.startsWith('verify')
      ? 'none'
      : verificationOf(mode, files, isLibpq);
  // `pg` binds the login to the channel only if the server offers to, so the certificate has to prove the server.
  if (binding === 'require' && verify === 'none')
    throw invalid(
      'channel_binding=require is honoured only with a verified certificate: write sslmode=verify-full',
    );
  return {
    isOptional: (mode === 'allow' || mode === 'prefer') && !needsTls,
    driverConfig() {
      const crl = param('sslcrl');
      const names = { ca: 'sslrootcert', cert: 'sslcert', key: 'sslkey' };
      const ssl = {
        ...readTls({ ...files, verify }, names),
        ...limits,
        crl: crl && readTextFile(crl, 'sslcrl'),
      };
      checkKeys(ssl);
      return {
        ssl,
        enableChannelBinding: binding !== 'disable',
        ...(negotiation === 'direct' && { sslnegotiation: negotiation }),
      };
    },
  };
}

function readMode(params: Params): Mode | undefined {
  const toMode = (value: string, name: string): Mode =>
    readChoice(value.toLowerCase().replace(/^verify[-_]?/, 'verify-'), name, MODES);
  const ssl = paramOf(params, 'ssl', 'requiressl');
  const named = paramOf(params, 'sslmode');
  const isFlag = /^(true|false|1|0|yes|no|on|off)$/i.test(ssl ?? '');
  const implied =
    ssl === undefined
      ? undefined
      : isFlag
        ? readFlag(ssl, 'ssl', false)
          ? 'require'
          : 'disable'
        : toMode(ssl, 'ssl');
  const mode = named === undefined ? implied : toMode(named, 'sslmode');
  if (implied === 'require' && /^(disable|allow|prefer)$/.test(String(mode))) {
    if (mode === 'disable') throw invalid('the URL both asks for TLS and disables it: keep only sslmode');
    return implied;
  }
  return mode;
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

function readVersion(params: Params, name: string): (typeof VERSIONS)[number] | undefined {
  const value = paramOf(params, name);
  return value === undefined ? undefined : readChoice(value, name, VERSIONS);
}

/** `pg` would come upon a bad key only inside a socket's event handler. */
function checkKeys(ssl: SecureContextOptions): void {
  try {
    if (ssl.key || ssl.cert || ssl.crl) createSecureContext(ssl);
  } catch (error) {
    throw invalid(`sslcert, sslkey, sslpassword or sslcrl cannot be used: ${messageOf(error)}`, error);
  }
}
