import { gzipSync } from 'node:zlib';
import type { SqlAccess } from '../../kit/sql/backend.ts';
import type { ForeignLease, Format, Library } from '../format.ts';
import { digest } from '../keys.ts';
import { foreignTable } from '../records/sql.ts';

interface Dialect {
  readonly marks: string;
  /** The server's clock, in whole seconds and rounded down. */
  readonly now: string;
  placeholder(position: number): string;
  /** Clauses that make a write return a row if it changed one, and an insert return none if the key is taken. */
  readonly returning: string;
  readonly unlessTaken: string;
}

const POSTGRES: Dialect = {
  marks: '""',
  now: 'floor(extract(epoch FROM statement_timestamp()))::int8',
  placeholder: (position) => `$${position}`,
  returning: 'RETURNING 1',
  unlessTaken: 'ON CONFLICT DO NOTHING',
};
const MYSQL: Dialect = {
  marks: '``',
  now: 'UNIX_TIMESTAMP()',
  placeholder: () => '?',
  returning: '',
  unlessTaken: '',
};

/** Symfony Lock, for PHP: its `PostgreSqlStore`, `FlockStore` and `PdoStore`. */
export const symfony: Library = {
  postgres: [{ key: crc32, capabilities: ['shared'] }, pdoStore(POSTGRES)],
  mysql: pdoStore(MYSQL),
  file: { key: fileName, capabilities: ['shared'] },
};

/** `zlib.crc32` came only in Node 20.15, but every gzip stream ends with the CRC and then the length. */
function crc32(name: string): bigint {
  return BigInt(gzipSync(name).subarray(-8).readUInt32LE());
}

function fileName(name: string): string {
  const stem = name.replace(/[^\w.-]+/g, '-').slice(0, 50);
  return `sf.${stem}.${digest('sha256', name).toString('base64').slice(0, 7).replaceAll('/', '_')}.lock`;
}

function pdoStore({ marks, now, placeholder, returning, unlessTaken }: Dialect): Format<SqlAccess> {
  const [first, second, third, fourth] = [1, 2, 3, 4].map(placeholder);
  // Up to a second is lost when we round the clock down, and half of one when Symfony rounds it up.
  const secondsOf = ({ leaseMs }: ForeignLease): number => Math.ceil(leaseMs / 1000 + 1.5);
  return {
    key: (name) => digest('sha256', name).toString('hex'),
    records(access, context) {
      const { name: table, hits, ready, close } = foreignTable(access, context, 'lock_keys', marks);
      const isMine = `key_id = ${first} AND key_token = ${second}`;
      const insert = `INSERT INTO ${table} (key_id, key_token, key_expiration)
                      VALUES (${first}, ${second}, ${now} + ${third}) ${unlessTaken} ${returning}`;

      async function extend(lease: ForeignLease, orElse = ''): Promise<boolean> {
        const { key, id } = lease;
        const update = `UPDATE ${table} SET key_token = ${first}, key_expiration = ${now} + ${second}
                        WHERE key_id = ${third} AND (key_token = ${fourth} ${orElse}) ${returning}`;
        // MySQL may not count a row that the update left as it was.
        return (
          (await hits(update, id, secondsOf(lease), key, id)) ||
          hits(`SELECT 1 FROM ${table} WHERE ${isMine}`, key, id)
        );
      }

      return {
        pollMs: 100,
        ready,
        take: async (lease) =>
          (await hits(insert, lease.key, lease.id, secondsOf(lease))) ||
          extend(lease, `OR key_expiration <= ${now}`),
        renew: (lease) => extend(lease),
        drop: ({ key, id }) => hits(`DELETE FROM ${table} WHERE ${isMine} ${returning}`, key, id),
        close,
      };
    },
  };
}
