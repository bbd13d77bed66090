import { readSqlOptions, type TableName } from '../backends/shared/sql-options.ts';
import { invalid } from '../core/errors.ts';
import { quote } from '../core/text.ts';
import type { Storage } from './dialect.ts';
import type { StorageOptions } from './types.ts';

export const STORAGE_OPTIONS: readonly string[] = ['namespace', 'table', 'createSchema', 'url'];

export function readStorage(options: StorageOptions, defaultTable: string): Storage {
  const { createSchema } = readSqlOptions({ createSchema: options.createSchema }, []);
  return { table: readTable(options.table ?? defaultTable), createSchema, url: options.url };
}

export function readTable(given: string): TableName {
  const { table } = readSqlOptions({ table: given }, []);
  checkUnmarked(given, 'table');
  return table;
}

/** Several libraries take every `?` for a placeholder, even inside quotes. */
export function checkUnmarked(identifier: string, option: string): string {
  if (identifier.includes('?')) throw invalid(`${option} must not contain "?": ${quote(identifier)}`);
  return identifier;
}
