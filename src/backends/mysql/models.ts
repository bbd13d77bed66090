import { LockError } from '../../core/errors.ts';
import { BIGINT, type ColumnType, type Models } from '../../kit/sql/models.ts';
import type { TableName } from '../../kit/sql/options.ts';
import { FENCES_TABLE, TRANSACTION_LOCKS_TABLE } from '../../kit/sql/transaction.ts';

const bytes = (length: number): ColumnType => ({
  prisma: ['Bytes', `@db.VarBinary(${length})`],
  drizzle: ['varbinary', `{ length: ${length} }`],
});
const BLOB: ColumnType = {
  prisma: ['Bytes', '@db.MediumBlob'],
  drizzle: ['mediumblob'],
  declares: {
    drizzle: "const mediumblob = mysql.customType<{ data: Buffer }>({ dataType: () => 'mediumblob' });",
  },
};
const KEY: ColumnType = { prisma: ['String', '@db.VarChar(63)'], drizzle: ['varchar', '{ length: 63 }'] };
const KIND: ColumnType = {
  prisma: ['HoldfastRowKind'],
  drizzle: ['mysqlEnum', "['lock', 'used']"],
  declares: { prisma: 'enum HoldfastRowKind {\n  lock\n  used\n}' },
};

export function mysqlModels(name: TableName): Models {
  if (name.schema !== undefined) {
    const message = "a schema tool manages only its own database: give table without a database's name";
    throw new LockError('UNSUPPORTED', message);
  }
  return {
    drizzle: 'mysql',
    tables: [
      {
        name,
        columns: {
          id: bytes(63),
          version: bytes(22),
          body: BLOB,
          written_at: BIGINT,
          keep_until: BIGINT,
          token: BIGINT,
        },
        nullable: ['keep_until', 'token'],
        primaryKey: ['id'],
      },
      { name: { ...name, name: FENCES_TABLE }, columns: { id: KEY, token: BIGINT }, primaryKey: ['id'] },
      {
        name: { ...name, name: TRANSACTION_LOCKS_TABLE },
        columns: { id: KEY, kind: KIND, at: BIGINT },
        nullable: ['at'],
        primaryKey: ['id', 'kind'],
        indexed: 'at',
      },
    ],
  };
}
