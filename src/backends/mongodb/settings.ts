import { invalid } from '../../core/errors.ts';
import { REQUEST_TIMEOUT_MS } from '../../core/retry.ts';
import type { Config, ParamRules } from '../../kit/config.ts';
import { checkPattern, flag, matching, text, withDefault } from '../../kit/settings.ts';
import type { Address } from '../../kit/url.ts';

export const SETTINGS = {
  database: text({ urlForm: 'mongodb://HOST/DATABASE' }),
  collection: matching(/^(?!system\.)\w[\w.-]{0,119}$/, 'up to 120 of a-z A-Z 0-9 _ . -'),
  createSchema: withDefault(flag(), true),
  // DocumentDB's console writes `ssl_ca_certs`.
  tlsCAFile: text({ isForConnecting: true, aliases: ['tlsCAFile', 'ssl_ca_certs', 'sslCAFile', 'sslCA'] }),
};

const words = (list: string): string[] => list.trim().split(/\s+/);
const instead = (spelling: string, names: string) => words(names).map((name) => [name, `write ${spelling}`]);

/**
 * The driver itself refuses a parameter that it does not know.
 * @see https://www.mongodb.com/docs/manual/reference/connection-string-options/
 */
export const PARAMS: ParamRules = {
  passed: words(`
    replicaSet directConnection loadBalanced srvServiceName srvMaxHosts srvAllowedHostsSuffix dbName
    proxyHost proxyPort proxyUsername proxyPassword authSource authMechanism authMechanismProperties
    tls ssl tlsCertificateKeyFile tlsCertificateKeyFilePassword tlsCRLFile tlsInsecure tlsAllowInvalidCertificates
    tlsAllowInvalidHostnames servername ca cert key passphrase ciphers ecdhCurve secureProtocol
    timeoutMS connectTimeoutMS socketTimeoutMS serverSelectionTimeoutMS waitQueueTimeoutMS heartbeatFrequencyMS
    minHeartbeatFrequencyMS localThresholdMS serverMonitoringMode maxPoolSize minPoolSize maxConnecting maxIdleTimeMS
    family autoSelectFamily autoSelectFamilyAttemptTimeout localAddress localPort noDelay keepAliveInitialDelay
    compressors zlibCompressionLevel appName retryReads retryWrites maxAdaptiveRetries enableOverloadRetargeting
    w wtimeout wtimeoutMS j journal fsync readConcernLevel readPreference readPreferenceTags maxStalenessSeconds
    forceServerObjectId rejectUnauthorized allowPartialTrustChain`),
  // Other languages' drivers and older Node ones take these. Node makes no revocation check that could be turned off.
  harmless: words(`
    uuidRepresentation serverSelectionTryOnce socketCheckIntervalMS waitQueueMultiple maxLifeTimeMS safe slaveOk
    tz_aware useNewUrlParser useUnifiedTopology autoReconnect poolSize connection_limit pool_timeout
    tlsDisableOCSPEndpointCheck tlsDisableCertificateRevocationCheck`),
  refused: Object.fromEntries([
    ...instead(
      'tlsCertificateKeyFile=',
      'ssl_certfile ssl_keyfile sslPEMKeyFile sslClientCertificateKeyFile',
    ),
    ...instead('tlsAllowInvalidCertificates=', 'sslValidate sslVerifyCertificate ssl_cert_reqs'),
    ...instead('tlsAllowInvalidHostnames=', 'sslInvalidHostNameAllowed ssl_match_hostname'),
    ...instead('authMechanismProperties=SERVICE_NAME:NAME', 'gssapiServiceName'),
    ...instead('directConnection=', 'connect'),
    ...instead('authSource=', 'authenticationDatabase'),
    ...instead('mongodb://USER:PASSWORD@HOST', 'user username password'),
  ]),
};

/** Without `tls=true` the driver would ignore these and connect in plain text. */
const IMPLY_TLS = words('tlsCAFile tlsCertificateKeyFile tlsCRLFile ca cert key');

/** The driver would wait 30 s for a server, and for ever for an answer. */
const URL_DEFAULTS = {
  serverSelectionTimeoutMS: REQUEST_TIMEOUT_MS / 2,
  connectTimeoutMS: REQUEST_TIMEOUT_MS,
  socketTimeoutMS: REQUEST_TIMEOUT_MS,
  appName: 'holdfast',
};

/** A collection, and how to reach it. */
export interface MongoTarget {
  /** Absent where it is left to the client. */
  readonly database: string | undefined;
  readonly collection: string;
  readonly isDefaultCollection: boolean;
  readonly createSchema: boolean;
  /** The URL for the driver. Absent with a user's client. */
  readonly address: Address | undefined;
}

export function configure({ settings, address }: Config<typeof SETTINGS>): MongoTarget {
  const { collection, createSchema, tlsCAFile } = settings;
  const database = settings.database ?? (address && databaseOf(address));
  if (database !== undefined)
    checkPattern(database, 'the database', /^[^\p{Cc}/\\. "$]{1,63}$/u, '1 to 63 characters, without /\\."$');
  return {
    database,
    collection: collection ?? 'holdfast',
    isDefaultCollection: collection === undefined,
    createSchema,
    address: address && forDriver(address, tlsCAFile),
  };
}

export function hasTls(address: Address): boolean {
  const stated = paramOf(address, 'tls') ?? paramOf(address, 'ssl');
  return stated === undefined ? address.scheme === 'mongodb+srv' : stated === 'true';
}

function databaseOf(address: Address): string | undefined {
  const inPath = address.path.slice(1) || undefined;
  const inQuery = paramOf(address, 'dbName');
  // The driver would ignore `dbName`.
  if (inPath && inQuery && inPath !== inQuery)
    throw invalid(`the URL names two databases; its locks are in that of its path, so remove dbName`);
  return inPath ?? inQuery;
}

function forDriver(given: Address, tlsCAFile: string | undefined): Address {
  const params = new Map(given.params);
  const address = { ...given, path: given.path || '/', params };
  const has = (name: string): boolean => paramOf(address, name) !== undefined;
  if (tlsCAFile !== undefined) params.set('tlsCAFile', tlsCAFile);
  if (IMPLY_TLS.some(has) && !has('tls') && !has('ssl')) params.set('tls', 'true');
  for (const [name, value] of Object.entries(URL_DEFAULTS)) if (!has(name)) params.set(name, `${value}`);
  return address;
}

/** The driver ignores the case of names. */
function paramOf({ params }: Address, name: string): string | undefined {
  return [...params].find(([each]) => each.toLowerCase() === name.toLowerCase())?.[1];
}
