import { invalid } from '../../core/errors.ts';
import type { TableName } from '../../kit/sql/options.ts';
import { quote } from '../../util/text.ts';

/** A plain name means what it would without quotes, which is upper case. */
export function storedName(name: string): string {
  return /^[a-z][\w$#]*$/i.test(name) ? name.toUpperCase() : name;
}

export function quoteOracleName(name: string): string {
  if (name.includes('"')) throw invalid(`a name on Oracle cannot have a double quote in it: ${quote(name)}`);
  return `"${storedName(name)}"`;
}

export function quoteOracleTable({ schema, name }: TableName): string {
  return (schema === undefined ? [name] : [schema, name]).map(quoteOracleName).join('.');
}
