import type { Finding, SchemaOptions } from '../../core/contracts.ts';
import { notChecked, onError } from '../../kit/aws/errors.ts';
import { checkClock, finding } from '../../kit/doctor.ts';
import type { Connection } from '../../kit/lazy-client.ts';
import type { StoreAdmin, StorePlace } from '../../kit/store/spec.ts';
import type { Bucket, LifecycleRule } from './client.ts';
import type { S3Target } from './settings.ts';

export const admin: StoreAdmin<S3Target, Bucket> = {
  schema: (target, { drop, ...options }) =>
    drop
      ? `aws s3 rm s3://${target.bucket}/${target.prefix} --recursive --exclude '*/*'\n`
      : `${JSON.stringify(template(target, options), null, 2)}\n`,

  async init(connection, target, options) {
    const exists = await connection.use((bucket, { signal }) =>
      listOne(bucket, target, signal).then(() => true, onError('NoSuchBucket', false)),
    );
    const isCreated =
      !exists && (await connection.use((bucket, { signal }) => create(bucket, options, signal)));
    return [
      isCreated ? `created the bucket ${target.bucket}` : `the bucket ${target.bucket} exists`,
      ...(options.grantTo ? ['IAM is left as it is: attach the policy that `holdfast schema` prints'] : []),
    ];
  },

  diagnose: async (connection, target) => [
    await checkClock(
      async () => (await connection.use((bucket, { signal }) => listOne(bucket, target, signal))).serverTime,
      1000,
    ),
    await checkVersioning(connection).catch(notChecked('versioning', 's3:GetBucketVersioning')),
    await checkLifecycle(connection, target).catch(notChecked('lifecycle', 's3:GetLifecycleConfiguration')),
  ],
};

export async function place(
  { bucket, prefix }: S3Target,
  connection: Connection<Bucket>,
): Promise<StorePlace> {
  const { origin, protocol } = await connection.use(({ endpointOf }) => endpointOf('listObjectsV2', {}));
  return {
    server: origin.replace(`//${bucket}.`, '//'),
    container: bucket,
    folder: prefix,
    tls: protocol === 'https:',
  };
}

function listOne(
  { send }: Bucket,
  { prefix }: S3Target,
  signal: AbortSignal,
): Promise<{ serverTime: number }> {
  return send('listObjectsV2', { Prefix: prefix, MaxKeys: 1 }, signal);
}

/** Returns `false` if another `init` got there first. */
async function create({ send }: Bucket, options: SchemaOptions, signal: AbortSignal): Promise<boolean> {
  const isCreated = await send('createBucket', {}, signal).then(
    () => true,
    onError('BucketAlreadyOwnedByYou', false),
  );
  const TagSet = tagsOf(options);
  if (isCreated && TagSet) await send('putBucketTagging', { Tagging: { TagSet } }, signal);
  return isCreated;
}

function tagsOf({ tags = {} }: SchemaOptions): object[] | undefined {
  const list = Object.entries(tags).map(([Key, Value]) => ({ Key, Value }));
  return list.length > 0 ? list : undefined;
}

/** A CloudFormation template of the bucket and of the least policy that uses it. */
function template({ bucket, prefix }: S3Target, options: SchemaOptions): object {
  const arn = (path: string): object => ({ 'Fn::Join': ['', [{ 'Fn::GetAtt': ['Bucket', 'Arn'] }, path]] });
  const Statement = [
    {
      Effect: 'Allow',
      Action: ['s3:GetObject', 's3:PutObject', 's3:DeleteObject'],
      Resource: arn(`/${prefix}*`),
    },
    // Without this, reading a missing object is denied.
    { Effect: 'Allow', Action: ['s3:ListBucket'], Resource: arn('') },
  ];
  return {
    Resources: {
      Bucket: { Type: 'AWS::S3::Bucket', Properties: { BucketName: bucket, Tags: tagsOf(options) } },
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

async function checkVersioning(connection: Connection<Bucket>): Promise<Finding> {
  const { Status } = await connection.use(({ send }, { signal }) => send('getBucketVersioning', {}, signal));
  return finding(
    'versioning',
    'old versions of objects are not kept',
    Status === 'Enabled' && {
      level: 'warning',
      message:
        'the bucket keeps a version for each acquisition and renewal, and a delete marker for each release',
      remedy: 'use a bucket without versioning, or add a lifecycle rule that expires noncurrent versions',
    },
  );
}

async function checkLifecycle(connection: Connection<Bucket>, { prefix }: S3Target): Promise<Finding> {
  const rules = await connection.use(({ send }, { signal }) =>
    send('getBucketLifecycleConfiguration', {}, signal).then(
      ({ Rules }) => Rules,
      onError('NoSuchLifecycleConfiguration', []),
    ),
  );
  return finding(
    'lifecycle',
    'no lifecycle rule expires the records',
    (rules ?? []).some((rule) => expires(rule, prefix)) && {
      level: 'error',
      message: `a lifecycle rule expires objects under ${prefix}, which loses guarded values and makes fencing tokens repeat`,
      remedy: 'limit the rule to other prefixes, or to noncurrent versions',
    },
  );
}

function expires({ Status, Prefix, Filter, Expiration }: LifecycleRule, prefix: string): boolean {
  const needsTags = Filter?.Tag ?? Filter?.And?.Tags?.length;
  if (Status !== 'Enabled' || needsTags || !(Expiration?.Days ?? Expiration?.Date)) return false;
  const covered = Filter?.And?.Prefix ?? Filter?.Prefix ?? Prefix ?? '';
  return prefix.startsWith(covered) || (covered.startsWith(prefix) && !covered.includes('/', prefix.length));
}
