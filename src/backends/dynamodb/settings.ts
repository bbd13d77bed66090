import { invalid } from '../../core/errors.ts';
import { AWS_SETTINGS, readSdkConfig } from '../../kit/aws/client.ts';
import type { Config } from '../../kit/config.ts';
import { checkPattern, duration, matching, text, type ValuesOf } from '../../kit/settings.ts';

const FORM = 'dynamodb://TABLE';
const OWN_ATTRIBUTES = ['body', 'version', 'writtenAt', 'lastToken'];
const attributeName = matching(/^\P{Cc}{1,255}$/u, "an attribute's name");

export const SETTINGS = {
  table: text({ urlForm: FORM }),
  partitionKey: attributeName,
  sortKey: attributeName,
  ttlAttribute: attributeName,
  maxClockSkew: duration(),
  ...AWS_SETTINGS,
};

/** A table, the names of its attributes, and how to reach it. */
export interface DynamoTarget {
  readonly table: string;
  readonly partitionKey: string;
  readonly sortKey: string | undefined;
  readonly ttlAttribute: string;
  readonly maxSkewMs: number;
  readonly sdkConfig: object;
  /** Without our defaults, since other libraries' formats have their own. */
  readonly given: ValuesOf<typeof SETTINGS>;
}

export function configure({ settings, address }: Config<typeof SETTINGS>): DynamoTarget {
  const sdkConfig = readSdkConfig(settings, address, FORM);
  if (address && address.path.length > 1) throw invalid(`the URL must be ${FORM}, with no path`);
  const named = settings.table ?? address?.hosts[0]?.host;
  const table = checkPattern(named, 'the table', /^[\w.-]{3,255}$/, '3 to 255 of a-z A-Z 0-9 _ . -');

  const { partitionKey = 'pk', sortKey, ttlAttribute = 'holdfastTtl', maxClockSkew = 5000 } = settings;
  const attributes = { partitionKey, sortKey, ttlAttribute };
  const taken = new Set<string | undefined>(OWN_ATTRIBUTES);
  for (const [option, name] of Object.entries(attributes)) {
    if (taken.has(name)) throw invalid(`${option} cannot be "${name}": that attribute has another use`);
    taken.add(name);
  }
  return { table, ...attributes, maxSkewMs: maxClockSkew, sdkConfig, given: settings };
}
