import assert from 'node:assert/strict';
import { test } from 'node:test';
import { toTransaction } from '../../src/transaction/database.ts';

test("Prisma gets each server's own placeholders", async () => {
  const expected = { sqlserver: 'SELECT @P1, @P2', postgresql: 'SELECT $1, $2', mysql: 'SELECT ?, ?' };
  for (const [provider, text] of Object.entries(expected)) {
    const tx = { _activeProvider: provider, $queryRawUnsafe: async (sent: string) => [{ sent }] };
    assert.deepEqual(await toTransaction(tx).first('SELECT ?, ?', [1, 2]), [text]);
  }
});
