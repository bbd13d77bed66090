import type { Finding, SchemaOptions } from '../../core/contracts.ts';
import { formatMs } from '../../core/duration.ts';
import { permanentError } from '../../core/errors.ts';
import { asConditionFailure, notChecked, onError } from '../../kit/aws/errors.ts';
import { measureSkewMs } from '../../kit/doctor.ts';
import type { Connection } from '../../kit/lazy-client.ts';
import type { StoreAdmin, StorePlace } from '../../kit/store/spec.ts';
import { waitFor } from '../../kit/store/wait-for.ts';
import { quote } from '../../util/text.ts';
import type { Table, TableDescription } from './client.ts';
import { KEY_PREFIX, toKey } from './items.ts';
import type { DynamoTarget } from './settings.ts';

/** @see https://docs.aws.amazon.com/amazondynamodb/latest/developerguide/V2globaltables_HowItWorks.html */
const NO_TTL = 'a strongly consistent global table cannot have TTL, so the items of dead holders stay';

export const admin: StoreAdmin<DynamoTarget, Table> = {
  schema: (target, { drop, ...options }) =>
    drop
      ? `aws dynamodb delete-table --table-name ${target.table}\n`
      : `${JSON.stringify(template(target, options), null, 2)}\n`,

  init,

  async diagnose(connection, target) {
    const clock = await checkClock(connection, target);
    const description = describeTable(connection);
    const replicas = await description.then(
      checkReplicas,
      notChecked('global table', 'dynamodb:DescribeTable'),
    );
    const ttl: Finding = (await description.then(isStronglyConsistent, () => false))
      ? { check: 'ttl', level: 'ok', message: NO_TTL }
      : await checkTtl(connection, target).catch(notChecked('ttl', 'dynamodb:DescribeTimeToLive'));
    return [clock, replicas, ttl];
  },
};

export async function place(target: DynamoTarget, connection: Connection<Table>): Promise<StorePlace> {
  const { origin, protocol } = await connection.use(({ endpointOf }) => endpointOf('describeTable', {}));
  return { server: origin, table: target.table, tls: protocol === 'https:' };
}

function keySchema({ partitionKey, sortKey }: DynamoTarget): TableDescription['KeySchema'] {
  const hash = { AttributeName: partitionKey, KeyType: 'HASH' };
  return sortKey ? [hash, { AttributeName: sortKey, KeyType: 'RANGE' }] : [hash];
}

/** What CreateTable and CloudFormation both take. */
function definition(target: DynamoTarget, { capacity, tags = {} }: SchemaOptions): object {
  const KeySchema = keySchema(target);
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

function timeToLive({ ttlAttribute }: DynamoTarget): object {
  return { TimeToLiveSpecification: { AttributeName: ttlAttribute, Enabled: true } };
}

/** A CloudFormation template of the table and of the least policy that uses it. */
function template(target: DynamoTarget, options: SchemaOptions): object {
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
        Properties: { TableName: target.table, ...definition(target, options), ...timeToLive(target) },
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
  connection: Connection<Table>,
  target: DynamoTarget,
  options: SchemaOptions,
): Promise<string[]> {
  const { table: name } = target;
  const isCreated =
    !(await describeTable(connection)) &&
    (await connection.use(({ send }, { signal }) =>
      send('createTable', definition(target, options), signal).then(
        () => true,
        onError('ResourceInUseException', false),
      ),
    ));
  const table = await waitFor(`the table ${name}`, async () => {
    const found = await describeTable(connection);
    return found?.TableStatus === 'ACTIVE' || found?.TableStatus === 'UPDATING' ? found : undefined;
  });
  const [found, wanted] = [table.KeySchema, keySchema(target)].map((keys) =>
    keys.map(({ AttributeName }) => quote(AttributeName)).join(' and '),
  );
  if (found !== wanted)
    throw permanentError(
      `the table ${name} is keyed by ${found}, not ${wanted}; set partitionKey and sortKey`,
    );
  return [
    isCreated ? `created the table ${name}` : `the table ${name} exists`,
    isStronglyConsistent(table) ? NO_TTL : await enableTtl(connection, target),
    ...(options.grantTo ? ['IAM is left as it is: attach the policy that `holdfast schema` prints'] : []),
  ];
}

async function enableTtl(connection: Connection<Table>, target: DynamoTarget): Promise<string> {
  if ((await ttlAttributeOf(connection)) === undefined) {
    await connection
      .use(({ send }, { signal }) => send('updateTimeToLive', timeToLive(target), signal))
      .catch(async (error: unknown) => {
        // Another `init` may have got there first.
        if ((await ttlAttributeOf(connection)) === undefined) throw error;
      });
  }
  const { message, remedy } = await checkTtl(connection, target);
  return remedy ? `${message}: ${remedy}` : message;
}

/** Returns `undefined` if there is no such table, and for a while after it is created. */
export function describeTable(connection: Connection<Table>): Promise<TableDescription | undefined> {
  return connection.use(({ send }, { signal }) =>
    send('describeTable', {}, signal).then(
      ({ Table }) => Table,
      onError('ResourceNotFoundException', undefined),
    ),
  );
}

function isStronglyConsistent(table: TableDescription | undefined): boolean {
  return table?.MultiRegionConsistency === 'STRONG';
}

async function ttlAttributeOf(connection: Connection<Table>): Promise<string | undefined> {
  const answer = await connection.use(({ send }, { signal }) => send('describeTimeToLive', {}, signal));
  const { TimeToLiveStatus, AttributeName } = answer.TimeToLiveDescription;
  return TimeToLiveStatus.startsWith('ENABL') ? AttributeName : undefined;
}

async function checkTtl(connection: Connection<Table>, { ttlAttribute }: DynamoTarget): Promise<Finding> {
  const attribute = await ttlAttributeOf(connection);
  const state = attribute === undefined ? 'TTL is off' : `TTL is on for ${quote(attribute)}`;
  if (attribute === ttlAttribute) return { check: 'ttl', level: 'ok', message: state };
  return {
    check: 'ttl',
    level: 'warning',
    message: `${state}, so the items of dead holders stay`,
    remedy: attribute === undefined ? 'run `holdfast init`' : `set ttlAttribute to ${quote(attribute)}`,
  };
}

function checkReplicas(table: TableDescription | undefined): Finding {
  const check = 'global table';
  if (!table?.Replicas?.length || isStronglyConsistent(table))
    return { check, level: 'ok', message: 'no other region can grant the same lock' };
  return {
    check,
    level: 'warning',
    message: 'the table has replicas, and two regions can each grant the same lock',
    remedy: 'have every client use one region',
  };
}

/** A write that cannot apply shows the server's time, and that we may write. */
async function checkClock(connection: Connection<Table>, target: DynamoTarget): Promise<Finding> {
  const check = 'clock skew';
  const { maxSkewMs } = target;
  const input = { Key: toKey(target, 'doctor'), ConditionExpression: 'attribute_exists(neverWritten)' };
  const skewMs = await connection.use(({ send }, { signal }) =>
    measureSkewMs(
      async () => (await send('deleteItem', input, signal).catch(asConditionFailure)).serverTime,
      1000,
    ),
  );
  if (Number.isNaN(skewMs)) return { check, level: 'warning', message: 'the server did not send its time' };
  if (skewMs === 0) return { check, level: 'ok', message: "this clock agrees with the server's" };
  return {
    check,
    level: skewMs > maxSkewMs ? 'error' : 'warning',
    message: `this clock is at least ${formatMs(skewMs)} off the server's, and maxClockSkew is ${formatMs(maxSkewMs)}`,
    remedy: 'synchronise the clock, or raise maxClockSkew on every client',
  };
}
