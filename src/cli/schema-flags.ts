import type { SchemaOptions } from '../core/contracts.ts';
import { quote } from '../util/text.ts';
import type { Values } from './command.ts';
import { usage } from './exit.ts';
import { JSON_FLAG, URL_FLAG } from './target.ts';
import { readInteger } from './values.ts';

export const SCHEMA_FLAGS = {
  'grant-to': { value: 'ROLE', help: 'grant this role or account what locks need' },
  'read-capacity': { value: 'N', help: 'DynamoDB: provisioned read units (default: on demand)' },
  'write-capacity': { value: 'N', help: 'DynamoDB: provisioned write units' },
  tag: { value: 'KEY=VALUE', repeats: true, help: 'tag a cloud resource; may be repeated' },
  ...JSON_FLAG,
  ...URL_FLAG,
} as const;

export function readSchemaFlags(flags: Values<typeof SCHEMA_FLAGS>): SchemaOptions {
  const read = readInteger(flags['read-capacity'], '--read-capacity', 1);
  const write = readInteger(flags['write-capacity'], '--write-capacity', 1);
  if (!read !== !write) throw usage('--read-capacity and --write-capacity go together; give both or neither');
  if (flags['grant-to'] === '') throw usage('--grant-to is empty; give the name of a role');
  return {
    grantTo: flags['grant-to'],
    capacity: read && write ? { read, write } : undefined,
    tags: flags.tag && Object.fromEntries(flags.tag.map(readTag)),
  };
}

function readTag(tag: string): [string, string] {
  const at = tag.indexOf('=');
  if (at < 1) throw usage(`--tag takes KEY=VALUE, not ${quote(tag)}`);
  return [tag.slice(0, at), tag.slice(at + 1)];
}
