import { invalid } from '../../core/errors.ts';
import { foldName } from '../../kit/config.ts';
import { readChoice, readFlag } from '../../kit/settings.ts';
import { readTls, type TlsSettings } from '../../kit/tls.ts';

// mysql2 reads only its own `ssl` parameter. Given any other client's, it would connect without TLS.

/** What a URL asks for, as the `ssl` option of mysql2. */
export interface MysqlTls {
  /** TLS options, or the name of one of the driver's profiles. */
  readonly ssl: object | string;
  /** Whether to connect without TLS to a server that does not offer it. */
  readonly isOptional: boolean;
}

/** What one parameter says. Parameters that disagree are settled in favour of the safer one. */
interface Demand extends Pick<TlsSettings, 'ca' | 'cert' | 'key' | 'passphrase' | 'verify'> {
  readonly use?: 'required' | 'preferred' | 'disabled';
  /** Passed to the driver as they are. */
  readonly options?: object;
  readonly profile?: string;
}

type Reader = (value: string, name: string) => Demand;

const DISABLED: Demand = { use: 'disabled' };
const PREFERRED: Demand = { use: 'preferred' };
const REQUIRED: Demand = { use: 'required' };
const UNVERIFIED: Demand = { use: 'required', verify: 'none' };
const VERIFY_CA: Demand = { use: 'required', verify: 'ca' };
const VERIFY_FULL: Demand = { use: 'required', verify: 'full' };

/** @see https://dev.mysql.com/doc/refman/8.4/en/connection-options.html#option_general_ssl-mode */
const MODES: Readonly<Record<string, Demand>> = {
  disabled: DISABLED,
  preferred: PREFERRED,
  required: UNVERIFIED,
  verify_ca: VERIFY_CA,
  verify_identity: VERIFY_FULL,
  // MariaDB Connector/J, .NET and the hosts that borrow libpq's words
  ...{ disable: DISABLED, none: DISABLED, prefer: PREFERRED, require: UNVERIFIED, trust: UNVERIFIED },
  verify_full: VERIFY_FULL,
};

const READERS: Readonly<Record<string, Reader>> = {
  ssl: readDriverOption,
  // The mysql client, Rails and SQLAlchemy
  'ssl-mode': oneOf(MODES),
  'ssl-ca': (ca) => ({ ca }),
  'ssl-cert': (cert) => ({ cert }),
  'ssl-key': (key) => ({ key }),
  'ssl-cipher': (ciphers) => ({ options: { ciphers } }),
  'tls-version': readVersions,
  'ssl-verify-server-cert': either({ verify: 'full' }, { verify: 'none' }),
  sslverify: either({ verify: 'full' }, { verify: 'none' }),
  ssl_verify_cert: either({ verify: 'ca' }, { verify: 'none' }),
  ssl_verify_identity: either({ verify: 'full' }, {}),
  ssl_check_hostname: either({ verify: 'full' }, {}),
  ssl_disabled: either(DISABLED, {}),
  // Prisma
  sslaccept: oneOf({ strict: VERIFY_FULL, accept_invalid_certs: UNVERIFIED }),
  sslpassword: (passphrase) => ({ passphrase }),
  // Go
  tls: oneOf({
    ...{ true: VERIFY_FULL, 1: VERIFY_FULL, false: DISABLED, 0: DISABLED },
    ...{ 'skip-verify': UNVERIFIED, preferred: PREFERRED },
  }),
  // Connector/J and .NET
  useSSL: either(REQUIRED, DISABLED),
  requireSSL: either(REQUIRED, {}),
  verifyServerCertificate: either({ verify: 'ca' }, { verify: 'none' }),
  trustServerCertificate: either({ verify: 'none' }, {}),
  serverSslCert: (ca) => ({ ca }),
  enabledTLSProtocols: readVersions,
  tlsVersions: readVersions,
};

export const TLS_PARAMS: readonly string[] = Object.keys(READERS);

/** Returns `undefined` for a connection without TLS. Reads the certificate files at once. */
export function readMysqlTls(params: ReadonlyMap<string, string>): MysqlTls | undefined {
  const demands = [...params].flatMap(([param, value]) => {
    const name = TLS_PARAMS.find((each) => foldName(each) === foldName(param));
    return name === undefined ? [] : (READERS[name]?.(value, param) ?? []);
  });
  const said = <Key extends keyof Demand>(key: Key, ...values: Demand[Key][]): Demand[Key] | undefined =>
    values.find((value) => demands.some((demand) => demand[key] === value));
  const all: Demand = Object.assign({}, ...demands);
  const options: object = Object.assign({}, ...demands.map((demand) => demand.options));
  const verify = said('verify', 'full', 'ca', 'none');
  const hasFiles = [all.ca, all.cert, all.key].some((file) => file !== undefined);
  const isVerified = verify === 'full' || verify === 'ca';
  const isImplied = hasFiles || isVerified || Object.keys(options).length > 0;
  const use = said('use', 'required', 'preferred', 'disabled') ?? (isImplied ? 'required' : 'disabled');
  if (use === 'disabled') return undefined;
  if (all.profile !== undefined) {
    if (hasFiles) throw invalid("ssl names one of mysql2's profiles, so it cannot go with certificate files");
    return { ssl: all.profile, isOptional: false };
  }

  // In Prisma, `sslcert` is the authority to trust. A client's certificate would come with a key.
  const files = all.key === undefined && all.ca === undefined ? { ca: all.cert } : all;
  const isOptional = use === 'preferred' && !isVerified;
  // As in the mysql client, a private authority vouches for the server whatever its name.
  const level = verify ?? (isOptional ? 'none' : files.ca === undefined ? 'full' : 'ca');
  const names = { ca: files === all ? 'ssl-ca' : 'sslcert', cert: 'ssl-cert', key: 'ssl-key' };
  const tls = readTls({ ...files, verify: level }, names);
  if ((tls.cert === undefined) !== (tls.key === undefined))
    throw invalid("a client's certificate needs both ssl-cert and ssl-key");
  // Options that are written for the driver have its own default, which is not to check the host's name.
  const verifyIdentity = level === 'full' && (verify !== undefined || !params.get('ssl')?.startsWith('{'));
  return { ssl: { verifyIdentity, ...tls, ...options }, isOptional };
}

function readDriverOption(value: string, name: string): Demand {
  if (/^(true|false|1|0|yes|no|on|off)$/i.test(value)) return either(REQUIRED, DISABLED)(value, name);
  if (value === '') return {};
  if (!value.startsWith('{')) return { use: 'required', profile: value };
  try {
    return { use: 'required', options: JSON.parse(value) };
  } catch {
    // The parser's own message would quote the value, which may hold a private key.
    throw invalid(`${name} must be true, false, the name of a profile of mysql2, or valid JSON`);
  }
}

function readVersions(value: string, name: string): Demand {
  const versions = value
    .split(',')
    .map((version) => readChoice(version.trim(), name, ['TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3']))
    .sort();
  return { options: { minVersion: versions[0], maxVersion: versions.at(-1) } };
}

function either(ifTrue: Demand, ifFalse: Demand): Reader {
  return (value, name) => (readFlag(value, name, false) ? ifTrue : ifFalse);
}

function oneOf(choices: Readonly<Record<string, Demand>>): Reader {
  const spellings = Object.keys(choices);
  return (value, name) => {
    const spelling = spellings.find((each) => foldName(each) === foldName(value)) ?? value;
    return choices[readChoice(spelling, name, spellings)] ?? {};
  };
}
