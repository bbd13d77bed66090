// Back ends on clients that hide their connections: Kysely for MySQL, and postgres.js for PostgreSQL.
import { Kysely, MysqlDialect } from 'kysely';
import { createPool } from 'mysql2';
import postgresJs from 'postgres';
import { mysql } from '../../../src/backends/mysql/index.ts';
import { postgres } from '../../../src/backends/postgres/index.ts';
import type { Opener } from '../../../src/testing/index.ts';

export const backend: Opener = (given) => {
  const [url] = given.split('?');
  if (url.startsWith('mysql')) {
    const db = new Kysely({
      dialect: new MysqlDialect({ pool: createPool({ uri: url, connectionLimit: 2 }) }),
    });
    return { backend: mysql({ db, engine: 'lease' }), close: () => db.destroy() };
  }
  const db = postgresJs(url, { max: 2, onnotice() {} });
  const engine = given.includes('engine=lease') ? 'lease' : 'session';
  return { backend: postgres({ db, engine }), close: () => db.end({ timeout: 1 }) };
};
