import { setTimeout as sleep } from 'node:timers/promises';
import type { Finding, SchemaOptions, Setup } from '../../core/contracts.ts';
import { formatMs } from '../../core/duration.ts';
import { permanentError } from '../../core/errors.ts';
import { messageOf } from '../../util/errors.ts';
import { quote } from '../../util/text.ts';
import { type Remote, withRemote } from '../shared/remote.ts';
import { ConditionFailure } from './attempts.ts';
import type { Send, Table, TableDescription } from './client.ts';
import { KEY_PREFIX, type Layout } from './layout.ts';

const LONGEST_CREATION_MS = 300_000;
/** The `Date` header counts whole seconds. */
const DATE_STEP_MS = 1000;

export function dynamoSetup(table: Table, layout: Layout, maxClockSkewMs: number): Setup {
  return {
    schema: ({ drop, ...options }) =>
      drop
        ? `aws dynamodb delete-table --table-name ${table.name}\n`
        : `${JSON.stringify(template(table.name, layout, options), null, 2)}\n`,
    init: (options) => withRemote(table, (remote) => init(remote, table.name, layout, options)),
    diagnose: () =>
      withRemote(table, async (remote) => [
        await checkClock(remote, layout, maxClockSkewMs),
        await checkReplicas(remote).catch(unchecked('global table', 'DescribeTable')),
        await checkTtl(remote, layout).catch(unchecked('ttl', 'DescribeTimeToLive')),
      ]),
  };
}

function keySchema({ partitionKey, sortKey }: Layout): TableDescription['KeySchema'] {
  const hash = { AttributeName: partitionKey, KeyType: 'HASH' };
  return sortKey ? [hash, { AttributeName: sortKey, KeyType: 'RANGE' }] : [hash];
}

/** What CreateTable and CloudFormation both take. */
function definition(layout: Layout, { capacity, tags = {} }: SchemaOptions): object {
  const KeySchema = keySchema(layout);
  const Tags = Object.entries(tags).map(([Key, Value]) => ({ Key, Value }));
  return {
    KeySchema,
    AttributeDefinitions: KeySchema.map(({ AttributeName }) => ({ AttributeName, AttributeType: 'S' })),
    BillingMode: capacity ? 'PROVISIONED' : 'PAY_PER_REQUEST',
    ProvisionedThroughput: capacity && {
      ReadCapacityUnits: capacity.read,
      WriteCapacityUnits: capacity.write,
    },
    Tags: Tags.length > 0 ? Tags : undefined,
  };
}

function timeToLive({ ttlAttribute }: Layout): object {
  return { TimeToLiveSpecification: { AttributeName: ttlAttribute, Enabled: true } };
}

/** A CloudFormation template of the table and of the least policy that uses it. */
function template(TableName: string, layout: Layout, options: SchemaOptions): object {
  const allow = (...actions: string[]): object => ({
    Effect: 'Allow',
    Action: actions.map((action) => `dynamodb:${action}`),
    Resource: { 'Fn::GetAtt': ['Table', 'Arn'] },
  });
  const Condition = { 'ForAllValues:StringLike': { 'dynamodb:LeadingKeys': [`${KEY_PREFIX}*`] } };
  const Statement = [
    { ...allow('GetItem', 'PutItem', 'DeleteItem', 'UpdateItem'), Condition },
    allow('Scan'),
  ];
  return {
    Resources: {
      Table: {
        Type: 'AWS::DynamoDB::Table',
        Properties: { TableName, ...definition(layout, options), ...timeToLive(layout) },
      },
      Policy: {
        Type: 'AWS::IAM::ManagedPolicy',
        Properties: {
          Roles: options.grantTo ? [options.grantTo] : undefined,
          PolicyDocument: { Version: '2012-10-17', Statement },
        },
      },
    },
  };
}

async function init(
  remote: Remote<Send>,
  name: string,
  layout: Layout,
  options: SchemaOptions,
): Promise<string[]> {
  const isMissing = !(await describeTable(remote));
  const isCreated =
    isMissing &&
    (await remote.use((send, signal) =>
      send('createTable', definition(layout, options), signal).then(
        () => true,
        on('ResourceInUseException', false),
      ),
    ));
  const { KeySchema } = await untilReady(remote, name);
  const [found, wanted] = [KeySchema, keySchema(layout)].map((keys) =>
    keys.map(({ AttributeName }) => quote(AttributeName)).join(' and '),
  );
  if (found !== wanted)
    throw permanentError(
      `the table ${name} is keyed by ${found}, not ${wanted}; set partitionKey and sortKey`,
    );

  if ((await ttlAttributeOf(remote)) === undefined) {
    await remote
      .use((send, signal) => send('updateTimeToLive', timeToLive(layout), signal))
      .catch(async (error: unknown) => {
        // Another `init` may have got there first.
        if ((await ttlAttributeOf(remote)) === undefined) throw error;
      });
  }
  const { message, remedy } = await checkTtl(remote, layout);
  return [
    isCreated ? `created the table ${name}` : `the table ${name} exists`,
    remedy ? `${message}: ${remedy}` : message,
    ...(options.grantTo ? ['IAM is left as it is: attach the policy that `holdfast schema` prints'] : []),
  ];
}

/** Gives nothing if there is no such table, and for a while after it is created. */
export function describeTable(remote: Remote<Send>): Promise<TableDescription | undefined> {
  return remote.use((send, signal) =>
    send('describeTable', {}, signal).then(({ Table }) => Table, on('ResourceNotFoundException', undefined)),
  );
}

async function untilReady(remote: Remote<Send>, name: string): Promise<TableDescription> {
  for (const deadline = performance.now() + LONGEST_CREATION_MS; performance.now() < deadline; ) {
    const table = await describeTable(remote);
    if (table?.TableStatus === 'ACTIVE' || table?.TableStatus === 'UPDATING') return table;
    await sleep(500);
  }
  throw permanentError(
    `the table ${name} is not ready after ${formatMs(LONGEST_CREATION_MS)}; run init again`,
  );
}

async function ttlAttributeOf(remote: Remote<Send>): Promise<string | undefined> {
  const answer = await remote.use((send, signal) => send('describeTimeToLive', {}, signal));
  const { TimeToLiveStatus, AttributeName } = answer.TimeToLiveDescription;
  return TimeToLiveStatus.startsWith('ENABL') ? AttributeName : undefined;
}

async function checkTtl(remote: Remote<Send>, { ttlAttribute }: Layout): Promise<Finding> {
  const attribute = await ttlAttributeOf(remote);
  const state = attribute === undefined ? 'TTL is off' : `TTL is on for ${quote(attribute)}`;
  if (attribute === ttlAttribute) return { check: 'ttl', level: 'ok', message: state };
  return {
    check: 'ttl',
    level: 'warning',
    message: `${state}, so the items of dead holders stay`,
    remedy: attribute === undefined ? 'run `holdfast init`' : `set ttlAttribute to ${quote(attribute)}`,
  };
}

async function checkReplicas(remote: Remote<Send>): Promise<Finding> {
  const check = 'global table';
  const table = await describeTable(remote);
  if (!table?.Replicas?.length || table.MultiRegionConsistency === 'STRONG')
    return { check, level: 'ok', message: 'no other region can grant the same lock' };
  return {
    check,
    level: 'warning',
    message: 'the table has replicas, and two regions can each grant the same lock',
    remedy: 'have every client use one region',
  };
}

/** A write that cannot apply shows the server's time, and that we may write. */
async function checkClock(remote: Remote<Send>, layout: Layout, maxClockSkewMs: number): Promise<Finding> {
  const check = 'clock skew';
  const input = { Key: layout.toKey('doctor'), ConditionExpression: 'attribute_exists(neverWritten)' };
  const skewMs = await remote.use(async (send, signal) => {
    const sentAt = Date.now();
    const failure = await send('deleteItem', input, signal).catch((error: unknown) => error);
    if (!(failure instanceof ConditionFailure)) throw failure;
    const dated = Date.parse(failure.date ?? '');
    return Math.max(sentAt - (dated + DATE_STEP_MS), dated - Date.now(), 0);
  });
  if (Number.isNaN(skewMs)) return { check, level: 'warning', message: 'the server did not give its time' };
  if (skewMs === 0) return { check, level: 'ok', message: "this clock agrees with the server's" };
  return {
    check,
    level: skewMs > maxClockSkewMs ? 'error' : 'warning',
    message: `this clock is at least ${formatMs(skewMs)} off the server's, and maxClockSkew is ${formatMs(maxClockSkewMs)}`,
    remedy: 'synchronise the clock, or raise maxClockSkew on every client',
  };
}

/** Locks do not need the permissions that these checks do. */
function unchecked(check: string, action: string): (error: Error) => Finding {
  return (error) => ({
    check,
    level: 'warning',
    message: `not checked: ${messageOf(error.cause ?? error)}`,
    remedy: `allow dynamodb:${action} to check it`,
  });
}

function on<T>(name: string, value: T): (error: Error) => T {
  return (error) => {
    if (error.name !== name) throw error;
    return value;
  };
}
