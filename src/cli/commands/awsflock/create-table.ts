import { setTimeout as sleep } from 'node:timers/promises';
import { describeTable } from '../../../backends/dynamodb/admin.ts';
import type { Table } from '../../../backends/dynamodb/client.ts';
import { LEASE_ITEM } from '../../../interop/libraries/awsflock.ts';
import { type Connection, withConnection } from '../../../kit/lazy-client.ts';
import { define } from '../../command.ts';
import { Exit } from '../../exit.ts';
import { write } from '../../output.ts';
import { AWSFLOCK_STATUS, accessOf, TABLE_FLAG } from './settings.ts';

const MOST_CHECKS = 20;
const DEFINITION = {
  KeySchema: [{ AttributeName: 'lock_id', KeyType: 'HASH' }],
  AttributeDefinitions: [{ AttributeName: 'lock_id', AttributeType: 'S' }],
  ProvisionedThroughput: { ReadCapacityUnits: 5, WriteCapacityUnits: 5 },
};
const TTL = { TimeToLiveSpecification: { AttributeName: LEASE_ITEM.expiry, Enabled: true } };

export const createTable = define({
  usage: 'awsflock create-table [OPTIONS]',
  about: 'Creates the table, with 5 read and 5 write units, and turns on its TTL.',
  operands: [],
  flags: TABLE_FLAG,

  async run(_, flags) {
    const { connector, target } = accessOf(flags);
    await withConnection(connector, async (connection) => {
      await connection.use(({ send }, { signal }) => send('createTable', DEFINITION, signal));
      await untilActive(connection, `'${target.table}' create in progress`);
      await connection.use(({ send }, { signal }) => send('updateTimeToLive', TTL, signal));
      await untilActive(connection, `Setting TTL config on '${target.table}'`);
    });
  },
});

async function untilActive(connection: Connection<Table>, doing: string): Promise<void> {
  await write(`${doing}. Waiting for active status..`);
  for (let checks = 0; checks < MOST_CHECKS; checks++) {
    await write('.');
    if ((await describeTable(connection))?.TableStatus === 'ACTIVE') return write('OK\n');
    await sleep(1000);
  }
  await write('TIMEOUT!\n');
  throw new Exit(AWSFLOCK_STATUS.failed);
}
