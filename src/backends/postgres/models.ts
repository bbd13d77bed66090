import { BIGINT, type ColumnType, type Models } from '../../kit/sql/models.ts';
import type { TableName } from '../../kit/sql/options.ts';
import { FENCES_TABLE } from '../../kit/sql/transaction.ts';

const TEXT: ColumnType = { prisma: ['String'], drizzle: ['text'] };

export function postgresModels({ schema, name }: TableName): Models {
  // Prisma's URLs name `public`, but neither tool lets a model name the default schema.
  const place = { schema: schema === 'public' ? undefined : schema };
  return {
    drizzle: 'pg',
    tables: [
      {
        name: { ...place, name },
        columns: {
          id: TEXT,
          version: TEXT,
          body: TEXT,
          written_at: BIGINT,
          keep_until: BIGINT,
          token: BIGINT,
        },
        nullable: ['keep_until', 'token'],
        primaryKey: ['id'],
      },
      { name: { ...place, name: FENCES_TABLE }, columns: { id: TEXT, token: BIGINT }, primaryKey: ['id'] },
    ],
  };
}
