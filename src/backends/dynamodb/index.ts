import type { Backend } from '../../core/contracts.ts';
import { type Duration, toMsBetween } from '../../core/duration.ts';
import { checkOptions, YEAR_MS } from '../../core/options.ts';
import { storeEngine } from '../../engines/lease/index.ts';
import { Remote } from '../shared/remote.ts';
import { type DynamoAccess, type DynamoClient, locateTable } from './client.ts';
import { Layout } from './layout.ts';
import { dynamoSetup } from './setup.ts';
import { DynamoStore } from './store.ts';

export type { DynamoClient };

/** Give `url`, or `client` and `table`. The last four options may also be parameters of the URL. */
export interface DynamodbOptions {
  /** `dynamodb://TABLE?region=REGION`. Credentials come from the SDK's usual places. */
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
  /** How far apart clients' clocks may be. Of locks, only a try that does not wait relies on it. Default: 5 s. */
  maxClockSkew?: Duration;
}

const PARAMS = ['partitionKey', 'sortKey', 'ttlAttribute', 'maxClockSkew'] as const;

/** Locks as conditional writes to a DynamoDB table, which `holdfast init` can make. */
export function dynamodb(options: DynamodbOptions): Backend {
  const given = checkOptions(options, ['url', 'client', 'table', ...PARAMS]);
  const { table, params } = locateTable(given, PARAMS);
  const {
    partitionKey = params.partitionKey,
    sortKey = params.sortKey,
    ttlAttribute = params.ttlAttribute,
    maxClockSkew = params.maxClockSkew,
  } = given;
  const layout = new Layout(partitionKey, sortKey, ttlAttribute);
  const skewMs = toMsBetween(maxClockSkew ?? '5s', 'maxClockSkew', 0, YEAR_MS);
  return {
    name: 'dynamodb',
    access: {
      table,
      partitionKey,
      sortKey,
      skewMs: maxClockSkew === undefined ? undefined : skewMs,
    } satisfies DynamoAccess,
    open: (context) =>
      storeEngine(context, new DynamoStore(new Remote(table, context.clock), layout, skewMs)),
    setup: dynamoSetup(table, layout, skewMs),
  };
}
