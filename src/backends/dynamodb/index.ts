import type { Duration } from '../../core/duration.ts';
import { AWS_MAX_IN_FLIGHT, adoptAws, connectAws } from '../../kit/aws/client.ts';
import { defineStore, type StoreDefinition } from '../../kit/store/define.ts';
import { admin, place } from './admin.ts';
import { DYNAMO_ACCESS, DYNAMODB, errors, type Table } from './client.ts';
import { items } from './items.ts';
import { configure, SETTINGS } from './settings.ts';

/** A `DynamoDB` or `DynamoDBClient` of `@aws-sdk/client-dynamodb`. */
export interface DynamoClient {
  send(command: never, options: never): Promise<unknown>;
}

/** Pass `url`, or `client` and `table`. The last four options may also be parameters of the URL. */
export interface DynamodbOptions {
  /** `dynamodb://TABLE?region=REGION`. Credentials come from the AWS SDK's default provider chain. */
  url?: string;
  /** Your own client, which is never closed. In a bundle, pass a `DynamoDB` rather than a `DynamoDBClient`. */
  client?: DynamoClient;
  /** The table's name. */
  table?: string;
  /** The name of the table's partition key, a string. Default: `pk`. */
  partitionKey?: string;
  /** The name of the table's sort key, a string, if it has one. */
  sortKey?: string;
  /** The attribute that the table's TTL reads. Default: `holdfastTtl`. */
  ttlAttribute?: string;
  /** How far apart clients' clocks may be. Locks rely on it only in a try that does not wait. Default: 5 s. */
  maxClockSkew?: Duration;
}

/** Returns the DynamoDB back end. Locks are items in a table, which `holdfast init` can create. */
export const dynamodb: StoreDefinition<DynamodbOptions> = defineStore({
  name: 'dynamodb',
  accessKind: DYNAMO_ACCESS,
  title: 'DynamoDB',
  schemes: ['dynamodb'],
  settings: SETTINGS,
  configure,
  place,
  connect: ({ sdkConfig, table }, _, scope): Promise<Table> =>
    connectAws(DYNAMODB, sdkConfig, { TableName: table }, scope),
  adopt: (client, { table }) => adoptAws(DYNAMODB, client, { TableName: table }),
  errors,
  expiry: 'server',
  clock: ({ maxSkewMs }) => ({ source: 'client', maxSkewMs }),
  // Every request is paid for.
  pollMs: 250,
  // An item can have 400 KiB, with its key and the names of its attributes.
  maxRecordBytes: 400_000,
  maxInFlight: AWS_MAX_IN_FLIGHT,
  ...items,
  admin,
});
