import { accessKind } from '../../core/access.ts';
import type { AwsClient, AwsService } from '../../kit/aws/client.ts';
import { awsErrors, hasName } from '../../kit/aws/errors.ts';
import { type ErrorRule, permanent } from '../../kit/errors.ts';
import type { StoreAccess } from '../../kit/store/define.ts';
import { quote } from '../../util/text.ts';
import type { DynamoTarget } from './settings.ts';

export const DYNAMODB: AwsService = {
  backend: 'dynamodb',
  driver: {
    name: '@aws-sdk/client-dynamodb',
    minVersion: '3.400',
    bundled: () => import('@aws-sdk/client-dynamodb' as string),
  },
  className: 'DynamoDB',
  method: 'putItem',
  conditionFailures: /^ConditionalCheckFailedException$/,
};

export type Item = Record<string, { S?: string; N?: string } | undefined>;

export interface TableDescription {
  TableStatus: string;
  KeySchema: { AttributeName: string; KeyType: string }[];
  Replicas?: unknown[];
  MultiRegionConsistency?: string;
}

export type Table = AwsClient<{
  getItem: { Item?: Item };
  putItem: unknown;
  updateItem: { Attributes?: Item };
  deleteItem: unknown;
  scan: { Items?: Item[]; LastEvaluatedKey?: Item };
  createTable: unknown;
  describeTable: { Table: TableDescription };
  updateTimeToLive: unknown;
  describeTimeToLive: { TimeToLiveDescription: { TimeToLiveStatus: string; AttributeName?: string } };
}>;

export type DynamoAccess = StoreAccess<DynamoTarget, Table>;
export const DYNAMO_ACCESS = accessKind<DynamoAccess>('dynamodb');

export function errors(target: DynamoTarget): ErrorRule[] {
  const table = `the DynamoDB table ${quote(target.table)}`;
  return [
    [
      hasName(/^ResourceNotFoundException$/),
      permanent(`${table} does not exist in this region; create it with \`holdfast init\``),
    ],
    [
      ({ name, message }) => name === 'ValidationException' && /key|validation exception/i.test(message),
      permanent(`${table} has other keys; set partitionKey and sortKey to its string keys`),
    ],
    ...awsErrors(table),
  ];
}
