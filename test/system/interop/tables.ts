import { randomBytes } from 'node:crypto';
import type { LeaseRival } from './contest.ts';
import { keysIn } from './vectors.ts';

/** Symfony's PdoStore, step by step. `now` is its expression for the server's clock. */
export function pdoStore(query, now: string): LeaseRival {
  const [id] = keysIn('symfony/pdo');
  const save = (token: string, ttl: number) =>
    query(`INSERT INTO lock_keys VALUES ('${id}', '${token}', ${now} + ${ttl})`).catch(() =>
      query(`UPDATE lock_keys SET key_token = '${token}', key_expiration = ${now} + ${ttl}
             WHERE key_id = '${id}' AND (key_token = '${token}' OR key_expiration <= ${now})`),
    );
  return {
    async tryLock() {
      const token = randomBytes(32).toString('base64');
      const mine = `FROM lock_keys WHERE key_id = '${id}' AND key_token = '${token}'`;
      await save(token, 300);
      const rows = await query(`SELECT 1 ${mine} AND key_expiration > ${now}`);
      return rows.length > 0 ? () => query(`DELETE ${mine}`) : undefined;
    },
    abandon: () => save('dead', -1),
    erase: () => query('DELETE FROM lock_keys'),
    stamp: () => query('SELECT key_expiration FROM lock_keys'),
  };
}
