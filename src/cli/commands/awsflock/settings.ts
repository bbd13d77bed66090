import { DYNAMO_ACCESS, type DynamoAccess } from '../../../backends/dynamodb/client.ts';
import { dynamodb } from '../../../backends/dynamodb/index.ts';
import { quote } from '../../../util/text.ts';
import { usage } from '../../exit.ts';

export const AWSFLOCK_STATUS = { failed: 1, usage: 2, refused: 3 } as const;

export const TABLE_FLAG = {
  tablename: { value: 'NAME', help: 'default: $AWSFLOCK_TABLE, else awsflock' },
} as const;

const UNIT_SECONDS: readonly (readonly [RegExp, number])[] = [
  [/^(|s|sec|seconds?)$/, 1],
  [/^(m|min|minutes?)$/, 60],
  [/^(h|hrs?|hours?)$/, 3600],
  [/^(d|days?)$/, 86_400],
];

export function accessOf({ tablename }: { tablename?: string }): DynamoAccess {
  const { env } = process;
  // Python's SDK reads the last two, and JavaScript's does not.
  const settings = {
    endpoint: env.DYNAMO_ENDPOINT_URL,
    region: env.AWS_DEFAULT_REGION,
    profile: env.AWS_DEFAULT_PROFILE,
  };
  const query = Object.entries(settings).flatMap(([name, value]) =>
    value ? [`${name}=${encodeURIComponent(value)}`] : [],
  );
  const url = `dynamodb://?${query.join('&')}`;
  const { access } = dynamodb({ url, table: tablename ?? (env.AWSFLOCK_TABLE || 'awsflock') });
  return DYNAMO_ACCESS.unwrap(access) as DynamoAccess;
}

/** Accepts only the durations that awsflock accepts. */
export function readLeaseSeconds(text: string): number {
  const [, count, unit = ''] = /^(\d{1,9})\s?([a-z]*)$/.exec(text.trim()) ?? [];
  const seconds = UNIT_SECONDS.find(([spelling]) => spelling.test(unit))?.[1];
  if (count && seconds) return Number(count) * seconds;
  throw usage(
    `--lease-duration takes a whole number and one unit, such as 300, 15m or "2 hours", not ${quote(text)}`,
  );
}
