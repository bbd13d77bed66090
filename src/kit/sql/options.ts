import { invalid } from '../../core/errors.ts';
import { checkText } from '../../core/names.ts';
import { quote } from '../../util/text.ts';
import { choice, flag, integer, setting, withDefault } from '../settings.ts';

/** The options of every SQL back end. Each but `url` and `db` may also be a parameter of the URL, which it overrides. */
export interface SqlOptions {
  /** The connection string. The driver's own parameters, such as those for TLS, are passed to it. */
  url?: string;
  /**
   * Any supported client, query builder or ORM, in place of `url`. One that hides its connections, as Prisma and Kysely
   * do, needs `engine: 'lease'`. Locks never join its transactions.
   */
  db?: object;
  /** `'session'`, the default, uses the server's own locks. `'lease'` uses rows, and is safe behind a pooler. */
  engine?: 'session' | 'lease';
  /** `name` or `schema.name`, for leases, tokens and stored values. Default: `holdfast_locks`. */
  table?: string;
  /** Whether to create the table when it is first needed. Default: `true`. */
  createSchema?: boolean;
  /** The most connections that holdfast opens. With 1, waits poll. */
  maxConnections?: number;
}

/** `SqlOptions`, checked and with defaults. */
export interface SqlSettings {
  readonly engine: 'session' | 'lease';
  readonly table: TableName;
  readonly createSchema: boolean;
  readonly maxConnections?: number | undefined;
}

/** The part of a back end's `Config` that the kit needs. */
export interface SqlConfig {
  readonly settings: SqlSettings;
  readonly options?: object | undefined;
  readonly unknownParams: readonly string[];
}

/** As the user wrote it, so it must be quoted: see `quoteTable`. */
export interface TableName {
  readonly schema: string | undefined;
  readonly name: string;
}

export const DEFAULT_TABLE = 'holdfast_locks';
/** PostgreSQL would silently truncate a longer name. */
const LONGEST_IDENTIFIER_BYTES = 63;
const MOST_CONNECTIONS = 1000;

/** The settings of every SQL back end, for `readConfig`. A server without session locks replaces `engine`. */
export const SQL_SETTINGS = {
  engine: withDefault(choice(['session', 'lease']), 'session'),
  table: withDefault(setting(readTable), { schema: undefined, name: DEFAULT_TABLE }),
  createSchema: withDefault(flag(), true),
  maxConnections: integer(1, MOST_CONNECTIONS),
};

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
