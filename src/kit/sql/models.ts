// Our tables in the languages of schema tools, which drop any table that their schema does not mention.

import type { ModelFormat } from '../../core/contracts.ts';
import type { TableName } from './options.ts';

/** One server's tables, as its `CREATE TABLE` statements make them. */
export interface Models {
  /** Drizzle's prefix for the server, as in `pgTable` and `pg-core`. */
  readonly drizzle: 'pg' | 'mysql';
  readonly tables: readonly TableModel[];
}

export interface TableModel {
  readonly name: TableName;
  readonly columns: Readonly<Record<string, ColumnType>>;
  readonly nullable?: readonly string[];
  readonly primaryKey: readonly string[];
  /** A column with an index of the same name. */
  readonly indexed?: string;
}

export interface ColumnType {
  /** The type, and the attribute of its native type if it needs one. */
  readonly prisma: readonly [type: string, attribute?: string];
  /** The function that builds such a column, and its arguments after the column's name. */
  readonly drizzle: readonly [builder: string, options?: string];
  /** What a schema has to declare before it can use the type. */
  readonly declares?: Partial<Record<ModelFormat, string>>;
}

export const BIGINT: ColumnType = { prisma: ['BigInt'], drizzle: ['bigint', "{ mode: 'number' }"] };

const HEADING = "// holdfast's tables. Without these models, a migration would drop them.";
const text = JSON.stringify;

export function printModels(format: ModelFormat, { drizzle: prefix, tables }: Models): string {
  const types = [...new Set(tables.flatMap(({ columns }) => Object.values(columns)))];
  const declarations = types.flatMap(({ declares }) => declares?.[format] ?? []);
  const blocks =
    format === 'prisma'
      ? [...declarations, ...tables.map(prismaModel)]
      : [
          `import * as ${prefix} from 'drizzle-orm/${prefix}-core';`,
          ...declarations,
          ...drizzleTables(prefix, tables),
        ];
  return `${[HEADING, ...blocks].join('\n\n')}\n`;
}

function prismaModel({ name, columns, nullable, primaryKey, indexed }: TableModel): string {
  const fields = Object.entries(columns).map(
    ([
      column,
      {
        prisma: [type, attribute],
      },
    ]) => [column, nullable?.includes(column) ? `${type}?` : type, attribute].filter(Boolean).join(' '),
  );
  const attributes = [
    `@@id([${primaryKey.join(', ')}])`,
    indexed && `@@index([${indexed}], map: "${indexed}")`,
    `@@map(${text(name.name)})`,
    name.schema !== undefined && `@@schema(${text(name.schema)})`,
    // Leaves the model out of the generated client.
    '@@ignore',
  ];
  return `model Holdfast${suffixOf(name)} {\n${indent(fields)}\n\n${indent(attributes)}\n}`;
}

function drizzleTables(prefix: string, tables: readonly TableModel[]): string[] {
  const schema = tables[0]?.name.schema;
  const hasSchema = schema !== undefined;
  const builder = hasSchema ? 'holdfastSchema.table' : `${prefix}.${prefix}Table`;
  return [
    ...(hasSchema ? [`export const holdfastSchema = ${prefix}.${prefix}Schema(${text(schema)});`] : []),
    ...tables.map((table) => drizzleTable(prefix, builder, table)),
  ];
}

function drizzleTable(prefix: string, builder: string, table: TableModel): string {
  const { name, columns, nullable, primaryKey, indexed } = table;
  const isComposite = primaryKey.length > 1;
  const fields = Object.entries(columns).map(
    ([
      column,
      {
        drizzle: [type, options],
        declares,
      },
    ]) => {
      const call = `${declares?.drizzle ? '' : `${prefix}.`}${type}('${column}'${options ? `, ${options}` : ''})`;
      if (!isComposite && primaryKey.includes(column)) return `${column}: ${call}.primaryKey(),`;
      return `${column}: ${call}${nullable?.includes(column) ? '' : '.notNull()'},`;
    },
  );
  // Under any other name than the one that drizzle-kit invents, each push would drop the key and add it again.
  const keyName = text([name.name, ...primaryKey].join('_'));
  const keys = [
    isComposite &&
      `${prefix}.primaryKey({ name: ${keyName}, columns: [${primaryKey.map((each) => `table.${each}`).join(', ')}] }),`,
    indexed && `${prefix}.index('${indexed}').on(table.${indexed}),`,
  ];
  const more = keys.some(Boolean) ? `, (table) => [\n${indent(keys)}\n]` : '';
  return `export const holdfast${suffixOf(name)} = ${builder}(${text(name.name)}, {\n${indent(fields)}\n}${more});`;
}

/** Turns `holdfast_transaction_locks` into `TransactionLocks`, and any other name into a valid identifier. */
function suffixOf({ name }: TableName): string {
  const words = name.replace(/^holdfast_/, '').match(/[a-z\d]+/gi) ?? ['Locks'];
  return words.map((word) => word.charAt(0).toUpperCase() + word.slice(1)).join('');
}

function indent(lines: readonly (string | false | undefined)[]): string {
  return lines.flatMap((line) => (line ? `  ${line}` : [])).join('\n');
}
