import { invalid } from '../core/errors.ts';
import { readFlag } from '../kit/settings.ts';
import { readTable, type TableName } from '../kit/sql/options.ts';
import type { Storage } from '../kit/sql/transaction.ts';
import { quote } from '../util/text.ts';
import type { StorageOptions } from './types.ts';

export const STORAGE_OPTIONS: readonly string[] = ['namespace', 'table', 'createSchema', 'url'];

export function readStorage({ table, createSchema, url }: StorageOptions, defaultTable: string): Storage {
  return {
    table: readUnmarkedTable(table ?? defaultTable),
    createSchema: readFlag(createSchema, 'createSchema', true),
    url,
  };
}

export function readUnmarkedTable(given: string): TableName {
  const table = readTable(given);
  checkUnmarked(given, 'table');
  return table;
}

/** Several libraries take every `?` for a placeholder, even inside quotes. */
export function checkUnmarked(identifier: string, option: string): string {
  if (identifier.includes('?')) throw invalid(`${option} must not contain "?": ${quote(identifier)}`);
  return identifier;
}
