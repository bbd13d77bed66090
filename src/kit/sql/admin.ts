import type { Finding, SchemaOptions, Setup } from '../../core/contracts.ts';
import { invalid, isTransient } from '../../core/errors.ts';
import { DEFAULT_MAX_CONNECTIONS } from '../../engines/session/pool.ts';
import { messageOf } from '../../util/errors.ts';
import { keepAlive } from '../../util/keep-alive.ts';
import { quote } from '../../util/text.ts';
import { checkClock, checkParams, finding } from '../doctor.ts';
import { connectionLimits } from './connections.ts';
import type { SqlDatabase, SqlDialect, TableDefinition } from './dialect.ts';
import { printModels } from './models.ts';
import { checkIdentifier, type SqlSettings, showTable } from './options.ts';
import { checkOtherEngine } from './other-engine.ts';
import { SqlTable, type TableSource, TOKEN_ID } from './table.ts';

const INIT =
  'have an administrator run `holdfast init`, or the script from `holdfast schema`, with --grant-to';

/** `doctor`, `schema` and `init` for the table of records. The last two cover the transaction tables too. */
export function sqlSetup(source: TableSource, openDatabase: () => SqlDatabase): Setup {
  const { config, dialect, isInUse } = source;
  const { settings } = config;
  const { transactionTables = [], models } = dialect;
  const creates = [...dialect.create, ...transactionTables.map(({ create }) => create)];

  function grants({ grant }: SqlDialect, { grantTo }: SchemaOptions): readonly string[] {
    if (grantTo === undefined) return [];
    if (!grant) throw invalid('this database has no roles to grant to');
    return grant(checkIdentifier(grantTo, 'the role'));
  }

  function usingTable<T>(work: (table: SqlTable) => Promise<T>): Promise<T> {
    const database = openDatabase();
    const done = work(new SqlTable(database, source)).finally(() => database.close());
    return keepAlive.during(done);
  }

  async function ensure(table: SqlTable, other?: TableDefinition): Promise<string> {
    const existed = await table.exists(other);
    if (!existed) await table.create(other);
    return `${existed ? 'found' : 'made'} the table ${showTable((other ?? (await table.resolve())).name)}`;
  }

  return {
    locate: () =>
      usingTable(async ({ database }) => ({
        schema: settings.table.schema,
        table: settings.table.name,
        ...(await database.locate?.()),
        engine: settings.engine,
      })),
    schema: (options) =>
      (options.drop ? dialect.drop : [...creates, ...grants(dialect, options)])
        .map((text) => `${text};\n`)
        .join(''),
    models: models && ((format) => printModels(format, models())),
    init: (options) =>
      usingTable(async (table) => {
        const resolved = (await table.resolve()).dialect;
        const statements = grants(resolved, options);
        const steps = [await ensure(table)];
        for (const other of resolved.transactionTables ?? []) steps.push(await ensure(table, other));
        for (const text of statements) await table.database.run({ text });
        if (statements.length > 0) steps.push(`granted their use to ${quote(options.grantTo)}`);
        return steps;
      }),
    diagnose: () =>
      usingTable(async (table) => {
        const own = [...checkParams(config), ...((await table.database.diagnose?.()) ?? [])];
        // A server that is unfit for locks may refuse the other checks.
        if (own.some(({ level }) => level === 'error')) return own;
        return [
          ...own,
          await checkTable(table, settings),
          await checkClock(() => serverNow(table.database, dialect)),
          ...(await checkHeadroom(table, settings)),
          ...(isInUse ? [await checkOtherEngine(isInUse, settings.engine, table.database)] : []),
        ];
      }),
  };
}

async function checkTable(table: SqlTable, { engine, createSchema }: SqlSettings): Promise<Finding> {
  const { database } = table;
  const { name, dialect } = await table.resolve();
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

async function serverNow(database: SqlDatabase, dialect: SqlDialect): Promise<number> {
  const [row] = await database.run({ text: dialect.now });
  return Number(row?.[0]);
}

async function checkHeadroom({ database }: SqlTable, settings: SqlSettings): Promise<Finding[]> {
  if (!database.countConnections) return [];
  const { limit, used } = await database.countConnections();
  const { statements, canListen } = connectionLimits(settings);
  const ours = settings.maxConnections ?? statements + (canListen ? 1 : DEFAULT_MAX_CONNECTIONS);
  const message = `${used} of ${limit} connections are in use, and each process may open up to ${ours} for locks`;
  const remedy = "lower maxConnections, or raise the server's limit";
  return [finding('connections', message, limit - used < ours && { level: 'warning', message, remedy })];
}
