import { invalid } from '../../core/errors.ts';
import { loadDriver } from '../../kit/driver.ts';
import { knexConnector, sequelizeConnector } from '../../kit/sql/orm.ts';
import { type Address, formatUrl } from '../../kit/url.ts';
import type { PgClient, PgClientClass } from './driver.ts';

/**
 * Opens a connection that is ours alone. A user's pool lends only its settings: locks that borrowed its connections
 * could starve the work under them, and meet the user's transactions. `onMade` gets the client before it connects,
 * where that is possible.
 */
export type Source = (onMade: (client: PgClient) => void) => Promise<PgClient>;

interface Pool {
  readonly Client: PgClientClass;
  readonly options: { onConnect?(client: PgClient): unknown };
  emit(event: 'connect', client: PgClient): unknown;
}

export function fromAddress(address: Address): Source {
  if (address.hosts.length > 1) throw invalid('the pg driver takes only one host: name the primary');
  // The driver decodes the database's name as a whole URI, which would leave `%24` in place of `$`.
  const connectionString = formatUrl(address).replace(/(?<=^postgres:\/\/[^/?]*)\/[^?]*/, () =>
    encodeURI(address.path),
  );
  return async (onMade) => {
    const { Client } = await loadDriver<{ Client: PgClientClass }>('postgres', 'pg');
    return connect(new Client({ connectionString, fallback_application_name: 'holdfast' }), onMade);
  };
}

/** By the name of the option that takes each. */
export const FROM_USERS = {
  pool: fromPool,
  client: fromClient,
  knex: (knex: unknown): Source => knexConnector<PgClient, unknown>(knex, 'pg').connect,
  sequelize: (sequelize: unknown): Source =>
    sequelizeConnector<PgClient, unknown>(sequelize, 'postgres').connect,
};

function fromPool(given: unknown): Source {
  const pool = given as Pool | undefined;
  if (typeof pool?.Client !== 'function' || !pool.options)
    throw invalid('pool must be a Pool of the pg package');
  return async (onMade) => {
    const client = await connect(new pool.Client(pool.options), onMade);
    // These hooks are where a role or a search path is set.
    await pool.options.onConnect?.(client);
    pool.emit('connect', client);
    return client;
  };
}

/** Serves only while the client itself is in a transaction. */
function fromClient(given: unknown): Source {
  const model = given as PgClient | undefined;
  if (!model?.connectionParameters)
    throw invalid('client must be a Client of the pg package; give a Pool as pool');
  return (onMade) => connect(new (model.constructor as PgClientClass)(model.connectionParameters), onMade);
}

async function connect(client: PgClient, onMade: (client: PgClient) => void): Promise<PgClient> {
  const connected = client.connect();
  onMade(client);
  await connected;
  return client;
}
