import { invalid } from '../../core/errors.ts';
import { checkText } from '../../core/names.ts';
import { quote } from '../../util/text.ts';
import { readChoice, readFlag } from '../settings.ts';
import { type Address, parseUrl, takeParams } from '../url.ts';

/** The options of every SQL back end. Each but `url` may also be a parameter of the URL, which it overrides. */
export interface SqlOptions {
  /** The driver's own parameters, such as those for TLS, pass through. */
  url?: string;
  /** `'session'`, the default, uses the server's own locks. `'lease'` uses rows, and is safe behind a pooler. */
  engine?: 'session' | 'lease';
  /** `name` or `schema.name`, for leases, tokens and stored values. Default: `holdfast_locks`. */
  table?: string;
  /** Whether to make the table on first need. Default: `true`. */
  createSchema?: boolean;
}

/** `SqlOptions`, checked and with defaults. */
export interface SqlSettings {
  readonly engine: 'session' | 'lease';
  readonly table: TableName;
  readonly createSchema: boolean;
}

/** As the user wrote it, so it must be quoted: see `quoteTable`. */
export interface TableName {
  readonly schema: string | undefined;
  readonly name: string;
}

export const DEFAULT_TABLE = 'holdfast_locks';
const PARAMS = ['engine', 'table', 'createSchema'] as const;
/** For `checkOptions`. */
export const SQL_OPTIONS: readonly string[] = ['url', ...PARAMS];
/** PostgreSQL would cut a longer name short without a word. */
const LONGEST_IDENTIFIER_BYTES = 63;

/**
 * Merges options with the URL's parameters. `ownParams` are the back end's further settings, which come back
 * unchecked in `own`. `address` is what is left for the driver.
 */
export function readSqlOptions<Own extends string = never>(
  options: SqlOptions & { readonly [Name in NoInfer<Own>]?: unknown },
  schemes: readonly string[],
  ownParams: readonly Own[] = [],
): SqlSettings & { address: Address | undefined; own: Partial<Record<Own, unknown>> } {
  const names = [...PARAMS, ...ownParams];
  const url = 'url' in options ? takeParams(parseUrl(options.url), names) : undefined;
  if (url && !schemes.includes(url.rest.scheme))
    throw invalid(`expected a ${schemes[0]}:// URL, not ${quote(url.rest.scheme)}`);
  const given: Partial<Record<(typeof names)[number], unknown>> = {};
  for (const name of names) given[name] = options[name] ?? url?.ours[name];
  return {
    engine: readChoice(given.engine ?? 'session', 'engine', ['session', 'lease']),
    table: readTable(given.table ?? DEFAULT_TABLE),
    createSchema: readFlag(given.createSchema, 'createSchema', true),
    address: url?.rest,
    own: given,
  };
}

/** The one of `sources` that was given, such as `url` or `pool`. */
export function chooseSource<T extends string>(options: object, sources: readonly T[]): T {
  const [source, another] = sources.filter((name) => name in options);
  if (source && !another) return source;
  throw invalid(`give exactly one of ${sources.join(', ')}`);
}

/** Quotes with the dialect's marks, such as `""` or `[]`. Inside them only the closing mark needs escaping. */
export function quoteIdentifier(identifier: string, [open = '', close = '']: string): string {
  return `${open}${identifier.split(close).join(close + close)}${close}`;
}

export function quoteTable({ schema, name }: TableName, marks: string): string {
  const parts = schema === undefined ? [name] : [schema, name];
  return parts.map((part) => quoteIdentifier(part, marks)).join('.');
}

export function showTable({ schema, name }: TableName): string {
  return quote(schema === undefined ? name : `${schema}.${name}`);
}

export function checkIdentifier(value: unknown, what: string): string {
  const text = checkText(value, what, LONGEST_IDENTIFIER_BYTES);
  if (/^\P{Cc}+$/u.test(text)) return text;
  throw invalid(`${what} is empty or has a control character: ${quote(text)}`);
}

export function readTable(table: unknown): TableName {
  const [name, schema, ...more] = checkText(table, 'table', 1024).split('.').reverse();
  if (more.length > 0) throw invalid(`table must be "name" or "schema.name", not ${quote(table)}`);
  return {
    schema: schema === undefined ? undefined : checkIdentifier(schema, "the table's schema"),
    name: checkIdentifier(name, "the table's name"),
  };
}
