import { invalid, type LockError, permanentError, transientError } from '../../core/errors.ts';
import { loadDriver } from '../../kit/driver.ts';
import { checkPattern } from '../../kit/settings.ts';
import { quote } from '../../util/text.ts';
import { checkEndpoint, readLeaseUrl, refuseOtherParams } from '../shared/lease-url.ts';
import { isBadCertificate, type Service } from '../shared/remote.ts';
import { type Command, type DynamoError, type Item, isRejection, watchAttempts } from './attempts.ts';

/** A `DynamoDB` or `DynamoDBClient` of `@aws-sdk/client-dynamodb`. */
export interface DynamoClient {
  send(command: never, options: never): Promise<unknown>;
}

export interface TableDescription {
  TableStatus: string;
  KeySchema: { AttributeName: string; KeyType: string }[];
  Replicas?: unknown[];
  MultiRegionConsistency?: string;
}

/** The operations in use, and what is read of their answers. */
interface Outputs {
  getItem: { Item?: Item };
  putItem: unknown;
  updateItem: { Attributes?: Item };
  deleteItem: unknown;
  scan: { Items?: Item[]; LastEvaluatedKey?: Item };
  createTable: unknown;
  describeTable: { Table: TableDescription };
  updateTimeToLive: unknown;
  describeTimeToLive: { TimeToLiveDescription: { TimeToLiveStatus: string; AttributeName?: string } };
}

/** Runs an operation on the table. */
export type Send = <Op extends keyof Outputs>(
  op: Op,
  input: object,
  signal: AbortSignal,
) => Promise<Outputs[Op]>;

type Methods = Record<
  keyof Outputs,
  (input: object, options: { abortSignal: AbortSignal }) => Promise<never>
>;

interface Sdk {
  DynamoDB: { new (config: object): Methods & DynamoClient & { destroy(): void }; prototype: Methods };
}

/** A table, and the way to it. */
export interface Table extends Service<Send> {
  readonly name: string;
}

/** A table, and what the user has said of it. */
export interface DynamoAccess {
  readonly table: Table;
  readonly partitionKey: string | undefined;
  readonly sortKey: string | undefined;
  readonly skewMs: number | undefined;
}

const CLIENT_PARAMS = ['region', 'endpoint', 'profile'] as const;
const THROTTLED = /^(ProvisionedThroughputExceeded|Throttling|(Request)?LimitExceeded|\w+Conflict)/;
const BAD_CREDENTIALS = /^(CredentialsProvider|UnrecognizedClient|InvalidSignature|InvalidClientTokenId)/;

/** Finds the table that the options name. `params` has those of `names` that the URL sets. */
export function locateTable<Name extends string>(
  { url, client, table }: { url?: string; client?: DynamoClient; table?: string },
  names: readonly Name[],
): { table: Table; params: Partial<Record<Name, string>> } {
  if (client !== undefined) {
    if (url !== undefined) throw invalid('give dynamodb a url or a client, not both');
    if (typeof client?.send !== 'function')
      throw invalid(`client must be a DynamoDB or a DynamoDBClient, not ${quote(client)}`);
    return { table: tableAt(table, () => borrow(client)), params: {} };
  }
  const known = [...names, ...CLIENT_PARAMS];
  const { ours, rest } = readLeaseUrl(url, ['dynamodb'], known);
  refuseOtherParams(rest, known);
  const { user, password, hosts, path } = rest;
  if (hosts.length > 1 || hosts[0]?.port !== undefined || path.length > 1)
    throw invalid('the URL must be dynamodb://TABLE; a local server goes in ?endpoint=http://HOST:PORT');
  if ((user === undefined) !== (password === undefined))
    throw invalid('keys in the URL must be written dynamodb://ACCESS_KEY_ID:SECRET@TABLE');
  const config = {
    region: ours.region,
    profile: ours.profile,
    endpoint: checkEndpoint(ours.endpoint),
    credentials: user && { accessKeyId: user, secretAccessKey: password },
  };
  return { table: tableAt(table ?? hosts[0]?.host, () => create(config)), params: ours };
}

interface Opened {
  client: DynamoClient;
  methods: Methods;
  close?(): void;
}

function tableAt(given: unknown, open: () => Promise<Opened>): Table {
  const name = checkPattern(given, 'the table', /^[\w.-]{3,255}$/, '3 to 255 of a-z A-Z 0-9 _ . -');
  return {
    name,
    async open() {
      const { client, methods, close } = await open();
      // The methods only make a command and give it to `this.send`.
      const sender = {
        send: (command: Command, options: never) => client.send(watchAttempts(command) as never, options),
      };
      const send: Send = (op, input, abortSignal) =>
        methods[op].call(sender, { TableName: name, ...input }, { abortSignal });
      return { client: send, close };
    },
    explain: (error) => explain(error as DynamoError, name),
  };
}

async function create(config: object): Promise<Opened> {
  const client = new (await loadSdk()).DynamoDB(config);
  return { client, methods: client, close: () => client.destroy() };
}

/** A bare client has no methods, so it needs the SDK to be loadable, which in a bundle it may not be. */
async function borrow(client: DynamoClient): Promise<Opened> {
  const methods = 'putItem' in client ? (client as unknown as Methods) : (await loadSdk()).DynamoDB.prototype;
  return { client, methods };
}

function loadSdk(): Promise<Sdk> {
  return loadDriver('dynamodb', '@aws-sdk/client-dynamodb');
}

function explain(error: DynamoError, tableName: string): LockError {
  const { name, message, code } = error;
  const table = `the DynamoDB table ${quote(tableName)}`;
  if (name === 'ResourceNotFoundException')
    return permanentError(`${table} does not exist in this region; create it with \`holdfast init\``, error);
  if (name === 'AccessDeniedException')
    return permanentError(
      `access to ${table} was denied; attach the policy that \`holdfast schema\` prints`,
      error,
    );
  if (BAD_CREDENTIALS.test(name))
    return permanentError(
      'the AWS credentials are missing or wrong; check AWS_PROFILE or AWS_ACCESS_KEY_ID',
      error,
    );
  if (/region is missing/i.test(message))
    return permanentError('no AWS region is set; add ?region= to the URL, or set AWS_REGION', error);
  if (name === 'ValidationException' && /key|validation exception/i.test(message))
    return permanentError(`${table} has other keys; set partitionKey and sortKey to its string keys`, error);
  if (isBadCertificate(code))
    return permanentError(
      "the endpoint's certificate is not trusted; name its CA in NODE_EXTRA_CA_CERTS",
      error,
    );
  if (THROTTLED.test(name)) return transientError(`${table} is throttling requests`, error);
  // Temporary credentials can run out in flight, and the SDK then fetches new ones.
  const isRefused = isRejection(error) && !/^ExpiredToken/.test(name);
  return isRefused
    ? permanentError(`${table} refused the request`, error)
    : transientError('DynamoDB did not answer', error);
}
