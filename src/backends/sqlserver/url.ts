import { invalid } from '../../core/errors.ts';
import { foldName, type ParamRules, refuseAll } from '../../kit/config.ts';
import { readFlag } from '../../kit/settings.ts';
import { readTls } from '../../kit/tls.ts';
import type { Address } from '../../kit/url.ts';
import { quote, words } from '../../util/text.ts';

/** A URL in the terms of `mssql`. */
export interface Login {
  readonly connectionString: string;
  /** What a connection string of `mssql` cannot say. */
  readonly options: object;
  readonly authentication: object | undefined;
  /** The instance that must be behind the port, if the URL names both. */
  readonly instance: string | undefined;
}

/** The keywords of `mssql` that decide the place. It ignores other spellings of them. */
const PLACE = ['server', 'addr', 'address', 'network address', 'data source', 'database', 'initial catalog'];
/** Its other keywords, and the names that JDBC, Prisma, ODBC and Go have for them. */
const KEYWORDS: Readonly<Record<string, readonly string[]>> = {
  'user id': ['user', 'username', 'uid'],
  password: ['pwd'],
  encrypt: [],
  trustservercertificate: [],
  'connection timeout': ['connect timeout', 'loginTimeout', 'timeout'],
  applicationintent: [],
  multisubnetfailover: [],
  'packet size': [],
  'current language': ['language'],
  'workstation id': ['wsid'],
  'client id': ['msiClientId'],
  'client secret': [],
  'tenant id': [],
  'msi endpoint': [],
  'msi secret': [],
  token: [],
};
/** Those that this file reads itself. */
const OURS =
  words(`databaseName port portNumber instance instanceName authentication integratedSecurity domain
  trusted_connection authenticationScheme hostNameInCertificate serverCertificate certificate`);

const OWN_POOL = 'make a ConnectionPool of mssql in code, and give it as sqlserver({ pool })';

export const PARAMS: ParamRules = {
  passed: [...PLACE, ...Object.entries(KEYWORDS).flat(2), ...OURS],
  harmless: [
    // Pools and time limits: holdfast has its own connections.
    ...words(`Pooling MaxPoolSize MinPoolSize ConnectionLifetime LoadBalanceTimeout PoolBlockingPeriod Enlist
      ConnectRetryCount ConnectRetryInterval CommandTimeout RequestTimeout connectionLimit poolTimeout socketTimeout
      queryTimeout lockTimeout cancelQueryTimeout dialTimeout keepAlive TransparentNetworkIPResolution`),
    // The application's own statements and name.
    ...words(`MultipleActiveResultSets MARS_Connection PersistSecurityInfo ApplicationName app appName isolationLevel
      sendStringParametersAsUnicode sendTimeAsDatetime selectMethod responseBuffering ColumnEncryptionSetting
      TransactionBinding TypeSystemVersion useUTC parseJSON stream autocommit charset serverVersion driver Replication`),
    // A default schema does not move the table, whose schema is `dbo` unless `table` says otherwise.
    'schema',
  ],
  refused: {
    serverName: 'write it in the URL itself, as in sqlserver://HOST:PORT',
    ...refuseAll('failoverPartner failoverPort', "name the primary, or an availability group's listener"),
    ...refuseAll('AttachDbFilename UserInstance', 'attach the database to a server, and name it in the URL'),
    ...refuseAll('trustStore trustStorePassword trustStoreType', 'name a PEM file in serverCertificate'),
    ...refuseAll('accessToken fedauth odbc_connect dsn', OWN_POOL),
  },
};

export function readAddress({ hosts, user, password, path, params }: Address): Login {
  const [first, another] = hosts;
  if (!first || another)
    throw invalid('a SQL Server URL names one host: sqlserver://user:password@host/database');
  const param = (...names: string[]): string | undefined =>
    [...params].findLast(([name]) => names.some((each) => foldName(each) === foldName(name)))?.[1];
  const { server, instance } = readServer(first.host, first.port, param);
  const database = path.slice(1);
  const named = param('database', 'databaseName', 'initial catalog');
  // In Go's URLs the path is the instance.
  if (database && named && named !== database)
    throw invalid('the URL names two databases: write an instance as host\\INSTANCE, and the database once');

  const name = param('user id', 'user', 'username', 'uid') ?? user;
  const domain = param('domain');
  const account = domain && name && !name.includes('\\') ? `${domain}\\${name}` : name;
  const { keyword, authentication } = readAuthentication(param, account);
  const keywords = [
    ['server', server],
    ['database', database],
    ['password', password],
    ...[...params].flatMap(toKeyword),
    ['user id', account],
    ['authentication', keyword],
  ];
  const connectionString = keywords
    .flatMap(([key, value]) => (value ? `${key}="${value.replaceAll('"', '""')}"` : []))
    .join(';');
  return { connectionString, options: readTlsOptions(param), authentication, instance };
}

type Param = (...names: string[]) => string | undefined;

function toKeyword([param, value]: [string, string]): [string, string][] {
  const folded = foldName(param);
  if (param.toLowerCase() === 'databasename') return [['database', value]];
  const place = [...PLACE, 'databaseName'].find((each) => foldName(each) === folded);
  // Release 1 ignored this spelling too, so to honour it now would move the locks.
  if (place && place !== param.toLowerCase())
    throw invalid(`the URL parameter ${quote(param)} would be ignored: write ${quote(place)}`);
  if (OURS.some((each) => foldName(each) === folded)) return [];
  const [keyword = param] =
    Object.entries(KEYWORDS).find((names) => names.flat().some((each) => foldName(each) === folded)) ?? [];
  // The driver takes any word that it does not know for true.
  const isTrust = keyword === 'trustservercertificate' && value !== '';
  return [[keyword, isTrust ? String(readFlag(value.trim(), param, false)) : value]];
}

/** As in JDBC and ADO.NET, a port wins over an instance's name. The name is then checked on connecting. */
function readServer(
  host: string,
  port: number | undefined,
  param: Param,
): { server: string; instance?: string } {
  const [machine, ofHost] = host.split('\\');
  const instance = param('instanceName', 'instance') || ofHost;
  const ofParam = param('portNumber', 'port');
  if (ofParam && Number(ofParam) !== (port ?? (ofHost ? undefined : 1433)))
    throw invalid(
      'a port in a parameter would be ignored: write it after the host, as in sqlserver://host:14330',
    );
  if (port !== undefined) return { server: `${machine},${port}`, ...(instance && { instance }) };
  if (instance?.toLowerCase() === ofHost?.toLowerCase()) return { server: host };
  throw invalid(
    'an instance in a parameter would be ignored: write it after the host, as in sqlserver://host\\INSTANCE',
  );
}

/** @see https://tediousjs.github.io/tedious/api-connection.html#function_newConnection */
function readAuthentication(
  param: Param,
  account: string | undefined,
): { keyword?: string; authentication?: object } {
  const integrated = param('integratedSecurity', 'trusted_connection');
  const isIntegrated = /^sspi$/i.test(integrated ?? '') || readFlag(integrated, 'integratedSecurity', false);
  const isNtlm = account?.includes('\\') && /^(ntlm)?$/i.test(param('authenticationScheme') ?? '');
  if (isIntegrated && !isNtlm)
    throw invalid(
      "the driver cannot log in as this process's Windows user: give DOMAIN\\user and a password",
    );
  const method = param('authentication') ?? '';
  const clientId = param('client id', 'msiClientId') ?? account;
  const azure = (type: string) => ({
    authentication: { type: `azure-active-directory-${type}`, options: { ...(clientId && { clientId }) } },
  });
  switch (foldName(method)) {
    case '':
    case 'notspecified':
    case 'sqlpassword':
      return {};
    case 'ntlm':
      return { keyword: 'ntlm' };
    case 'activedirectoryintegrated':
      return { keyword: 'Active Directory Integrated' };
    case 'activedirectorypassword':
      return { keyword: 'Active Directory Password' };
    case 'activedirectorydefault':
      return azure('default');
    case 'activedirectorymsi':
    case 'activedirectorymanagedidentity':
      return azure('msi-vm');
    default:
      throw invalid(
        `authentication=${quote(method)} is not supported in a URL: write ActiveDirectoryDefault, or ${OWN_POOL}`,
      );
  }
}

function readTlsOptions(param: Param): object {
  const ca = param('serverCertificate', 'certificate');
  const serverName = param('hostNameInCertificate');
  return {
    ...(ca && { cryptoCredentialsDetails: readTls({ ca }, { ca: 'serverCertificate' }) }),
    // Azure's portal writes a wildcard. The driver then checks the host's own name, which is stricter.
    ...(serverName && !serverName.includes('*') && { serverName }),
  };
}
