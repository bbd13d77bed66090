import { loadDriver } from '../../kit/driver.ts';
import { knexConnector, sequelizeConnector } from '../../kit/sql/orm-connectors.ts';
import type { Address } from '../../kit/url.ts';
import { ignore } from '../../util/errors.ts';
import type { PgClient, PgClientClass } from './driver.ts';
import { type ClientRecipe, recipeOfClient, recipeOfPool } from './private.ts';
import { readTlsParams } from './tls.ts';
import { driverConfigs } from './url.ts';

const PG = { name: 'pg', minVersion: '8.8', bundled: () => import('pg' as string) };

/**
 * Opens a connection that is ours alone. Only the settings of a user's pool are used: locks that took its
 * connections could leave none for the work that they protect, and could land in the user's transactions.
 * `onCreated` gets the client before it connects, where that is possible.
 */
export type Source = (onCreated: (client: PgClient) => void) => Promise<PgClient>;

const NO_TLS = 'The server does not support SSL connections';

/** Returns a source for each host. */
export function urlSources(address: Address): Source[] {
  const tls = readTlsParams(address.params);
  return driverConfigs(address).map((config) => async (onCreated) => {
    const { Client } = await loadDriver<{ Client: PgClientClass }>('postgres', PG);
    const connect = (more: object) =>
      sourceOf({ create: () => new Client({ ...config, ...more }) })(onCreated);
    try {
      return await connect(tls.driverConfig());
    } catch (error) {
      if (!tls.isOptional || (error as Error).message !== NO_TLS) throw error;
      return connect({ ssl: false });
    }
  });
}

/** By the name of the option that takes each. That of `client` serves only while the client is in a transaction. */
export const USER_SOURCES = {
  pool: (pool: unknown): Source => sourceOf(recipeOfPool(pool)),
  client: (client: unknown): Source => sourceOf(recipeOfClient(client)),
  knex: (knex: unknown): Source => knexConnector<PgClient, unknown>(knex, 'pg').connect,
  sequelize: (sequelize: unknown): Source =>
    sequelizeConnector<PgClient, unknown>(sequelize, 'postgres').connect,
};

function sourceOf({ create, afterConnect }: ClientRecipe): Source {
  return async (onCreated) => {
    const client = create();
    // In this order, since `onCreated` ends the client if the attempt has been given up.
    const connected = client.connect();
    connected.catch(ignore);
    onCreated(client);
    await connected;
    await afterConnect?.(client);
    return client;
  };
}
