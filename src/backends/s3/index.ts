import { AWS_MAX_IN_FLIGHT, adoptAws, connectAws } from '../../kit/aws/client.ts';
import { defineStore, type StoreDefinition } from '../../kit/store/define.ts';
import { proveConditions } from '../../kit/store/verify.ts';
import { admin, place } from './admin.ts';
import { type Bucket, errors, S3 } from './client.ts';
import { objects } from './objects.ts';
import { configure, SETTINGS } from './settings.ts';

/** An `S3` or `S3Client` of `@aws-sdk/client-s3`. */
export interface S3Client {
  send(command: never, options: never): Promise<unknown>;
}

/** Pass `url`, or `client` and `bucket`. */
export interface S3Options {
  /** `s3://BUCKET[/PREFIX]?region=REGION`. Credentials come from the AWS SDK's default provider chain. */
  url?: string;
  /** Your own client, which is never closed. In a bundle, pass an `S3` rather than an `S3Client`. */
  client?: S3Client;
  /** The bucket's name. Default: the URL's host. */
  bucket?: string;
  /** Where in the bucket the objects go. Default: the URL's path, or `holdfast`. */
  prefix?: string;
}

/** Returns the S3 back end. Locks are objects in a bucket. A server that ignores conditional writes is refused. */
export const s3: StoreDefinition<S3Options> = defineStore({
  name: 's3',
  title: 'S3',
  schemes: ['s3'],
  settings: SETTINGS,
  configure,
  place,
  connect: ({ sdkConfig, bucket }, _, scope): Promise<Bucket> =>
    connectAws(S3, sdkConfig, { Bucket: bucket }, scope),
  adopt: (client, { bucket }) => adoptAws(S3, client, { Bucket: bucket }),
  verify: proveConditions,
  errors,
  // `Date` and `Last-Modified` are whole seconds.
  clock: { source: 'server', resolutionMs: 1000 },
  // Every request is paid for.
  pollMs: 250,
  maxInFlight: AWS_MAX_IN_FLIGHT,
  ...objects,
  admin,
});
