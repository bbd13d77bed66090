// Opens a driver's connection the way Knex or Sequelize would. Neither documents the members that this takes, so
// each is checked before use.

import { invalid } from '../../core/errors.ts';

/** A Knex instance. */
export interface KnexInstance {
  readonly client: unknown;
}

/** A Sequelize instance. */
export interface SequelizeInstance {
  readonly connectionManager: unknown;
}

/** An ORM's own way to connect, with its hooks and credentials, but outside its pool. */
export interface OrmConnector<Raw, Driver> {
  readonly driver: Driver;
  /** Rejects with the driver's error. The connection is the caller's to close. */
  connect(): Promise<Raw>;
}

interface KnexClient<Raw, Driver> {
  readonly driverName?: string;
  readonly driver: Driver;
  readonly pool?: { creator(): Promise<Raw> };
}

interface ConnectionManager<Raw, Driver> {
  readonly dialectName?: string;
  readonly lib: Driver;
  readonly config: { readonly replication?: { readonly write?: unknown } };
  _connect(config: unknown): Promise<Raw>;
}

export function knexConnector<Raw, Driver>(knex: unknown, driverName: string): OrmConnector<Raw, Driver> {
  const client = (knex as Partial<KnexInstance> | undefined)?.client as KnexClient<Raw, Driver> | undefined;
  const pool = client?.pool;
  if (client?.driverName !== driverName || typeof pool?.creator !== 'function')
    throw invalid(`knex must be an open Knex instance with client: '${driverName}', and not a transaction`);
  return { driver: client.driver, connect: () => pool.creator() };
}

export function sequelizeConnector<Raw, Driver>(
  sequelize: unknown,
  dialect: string,
): OrmConnector<Raw, Driver> {
  const manager = (sequelize as Partial<SequelizeInstance> | undefined)?.connectionManager as
    | ConnectionManager<Raw, Driver>
    | undefined;
  if (manager?.dialectName !== dialect || typeof manager._connect !== 'function')
    throw invalid(`sequelize must be a Sequelize 6 instance with dialect: '${dialect}'`);
  const { config, lib } = manager;
  return {
    driver: lib,
    connect: () =>
      manager._connect(config.replication?.write ?? config).catch((error: { original?: unknown }) => {
        throw error.original ?? error;
      }),
  };
}
