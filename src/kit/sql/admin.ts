import type { Finding, SchemaOptions, Setup } from '../../core/contracts.ts';
import { formatMs } from '../../core/duration.ts';
import { isTransient } from '../../core/errors.ts';
import { messageOf } from '../../util/errors.ts';
import { keepAlive } from '../../util/keep-alive.ts';
import { quote } from '../../util/text.ts';
import type { SqlDatabase, SqlDialect, TableDefinition } from './dialect.ts';
import { checkIdentifier, type SqlSettings, showTable } from './options.ts';
import { SqlTable, TOKEN_ID } from './table.ts';

const NOTABLE_SKEW_MS = 1000;
const INIT =
  'have an administrator run `holdfast init`, or the script from `holdfast schema`, with --grant-to';

/** `doctor`, `schema` and `init` for the table of records. The last two cover the transaction tables too. */
export function sqlSetup(dialect: SqlDialect, settings: SqlSettings, openDatabase: () => SqlDatabase): Setup {
  const creates = [...dialect.create, ...dialect.transactionTables.map(({ create }) => create)];
  const grants = ({ grantTo }: SchemaOptions): readonly string[] =>
    grantTo === undefined ? [] : dialect.grant(checkIdentifier(grantTo, 'the role'));

  function withTable<T>(work: (table: SqlTable) => Promise<T>): Promise<T> {
    const database = openDatabase();
    const done = work(new SqlTable(database, dialect, settings)).finally(() => database.close());
    return keepAlive.during(done);
  }

  async function ensure(table: SqlTable, other?: TableDefinition): Promise<string> {
    const existed = await table.exists(other);
    if (!existed) await table.create(other);
    return `${existed ? 'found' : 'made'} the table ${showTable(other?.name ?? settings.table)}`;
  }

  return {
    schema: (options) =>
      (options.drop ? dialect.drop : [...creates, ...grants(options)]).map((text) => `${text};\n`).join(''),
    init: (options) =>
      withTable(async (table) => {
        const statements = grants(options);
        const steps = [await ensure(table)];
        for (const other of dialect.transactionTables) steps.push(await ensure(table, other));
        for (const text of statements) await table.database.run({ text });
        if (statements.length > 0) steps.push(`granted their use to ${quote(options.grantTo)}`);
        return steps;
      }),
    diagnose: () =>
      withTable(async (table) => {
        const own = (await table.database.diagnose?.()) ?? [];
        // A server that is unfit for locks may refuse the other checks.
        if (own.some(({ level }) => level === 'error')) return own;
        return [...own, await checkTable(table, settings), await checkClock(table)];
      }),
  };
}

async function checkTable(
  table: SqlTable,
  { engine, createSchema, table: name }: SqlSettings,
): Promise<Finding> {
  const { database, dialect } = table;
  const found = (state: string): Finding => ({
    check: 'table',
    level: 'ok',
    message: `the table ${showTable(name)} ${state}`,
  });
  // Plain session locks need no table.
  const fault = (state: string): Finding =>
    engine === 'lease'
      ? { ...found(state), level: 'error', remedy: INIT }
      : { ...found(`${state}; tokens, cooldowns and stored values need it`), level: 'warning', remedy: INIT };
  try {
    if (!(await table.exists()))
      return createSchema ? found('will be made on first need') : fault('is missing and createSchema is off');
    // Between them these need every privilege, and change no record.
    await database.run(dialect.delete(TOKEN_ID, 'no such version', undefined));
    await database.run(dialect.drawTokens(TOKEN_ID, 1));
    return found('can be read and written');
  } catch (error) {
    if (isTransient(error)) throw error;
    return fault(`cannot be used: ${messageOf(error)}`);
  }
}

async function checkClock({ database, dialect }: SqlTable): Promise<Finding> {
  const sentAt = Date.now();
  const [row] = await database.run({ text: dialect.now });
  const now = Number(row?.[0]);
  const skewMs = Math.max(0, sentAt - now, now - Date.now());
  if (skewMs < NOTABLE_SKEW_MS)
    return { check: 'clock', level: 'ok', message: "the server's clock agrees with this machine's" };
  return {
    check: 'clock',
    level: 'warning',
    message: `the server's clock is ${formatMs(skewMs)} from this machine's; locks stay safe unless the server's is stepped`,
    remedy: 'run NTP on both, and have it slew the clock',
  };
}
