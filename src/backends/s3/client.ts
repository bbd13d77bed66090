import { LockError } from '../../core/errors.ts';
import type { AwsClient, AwsService } from '../../kit/aws/client.ts';
import { awsErrors, hasName } from '../../kit/aws/errors.ts';
import { type ErrorRule, permanent } from '../../kit/errors.ts';
import { quote } from '../../util/text.ts';
import type { S3Target } from './settings.ts';

export const S3: AwsService = {
  backend: 's3',
  driver: {
    name: '@aws-sdk/client-s3',
    minVersion: '3.705',
    bundled: () => import('@aws-sdk/client-s3' as string),
  },
  className: 'S3',
  method: 'putObject',
  /** @see https://docs.aws.amazon.com/AmazonS3/latest/userguide/conditional-writes.html#conditional-error-response */
  conditionFailures: /^(PreconditionFailed|ConditionalRequestConflict|NoSuchKey|NotFound)$/,
};

export interface Stamp {
  ETag: string;
  LastModified: Date;
}

export interface LifecycleRule {
  Status: string;
  Prefix?: string;
  Filter?: { Prefix?: string; Tag?: object; And?: { Prefix?: string; Tags?: object[] } };
  Expiration?: { Days?: number; Date?: Date };
}

export type Bucket = AwsClient<{
  getObject: Stamp & {
    ContentLength: number;
    Body: { transformToString(): Promise<string>; destroy?(): void };
  };
  headObject: { Metadata?: Record<string, string> };
  putObject: { ETag: string };
  deleteObject: unknown;
  listObjectsV2: { Contents?: (Stamp & { Key: string })[]; NextContinuationToken?: string };
  createBucket: unknown;
  putBucketTagging: unknown;
  getBucketVersioning: { Status?: string };
  getBucketLifecycleConfiguration: { Rules?: LifecycleRule[] };
}>;

export function errors(target: S3Target): ErrorRule[] {
  const bucket = `the S3 bucket ${quote(target.bucket)}`;
  const unsupported =
    'this server has no conditional writes, so it cannot keep locks; use a service that the manual lists';
  return [
    [hasName(/^NoSuchBucket$/), permanent(`${bucket} does not exist; create it with \`holdfast init\``)],
    [
      hasName(/^(PermanentRedirect|AuthorizationHeaderMalformed)$/),
      permanent(`${bucket} is in another region; name that one in ?region=`),
    ],
    [hasName(/^NotImplemented$/), (cause) => new LockError('UNSUPPORTED', unsupported, { cause })],
    ...awsErrors(bucket),
  ];
}
