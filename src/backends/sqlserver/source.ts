import { invalid } from '../../core/errors.ts';
import { loadDriver } from '../../kit/driver.ts';
import type { Row } from '../../kit/sql/dialect.ts';
import type { OrmConnector } from '../../kit/sql/orm.ts';
import type { Address } from '../../kit/url.ts';
import { ignore } from '../../util/errors.ts';
import { quote } from '../../util/text.ts';
import type { Config, Driver, PoolClass, RawConnection, RawPool, Tedious } from './driver.ts';
import type { Wire } from './link.ts';

/** Opens a connection of our own, with `label` as its application name where that can be done. */
export type Source = (label: string) => Promise<Wire>;

/** JDBC's, Prisma's and SQLAlchemy's names for settings, and ADO.NET's, which `mssql` reads. */
const SETTINGS: Readonly<Record<string, string>> = {
  user: 'User ID',
  username: 'User ID',
  databasename: 'Database',
  logintimeout: 'Connection Timeout',
};

export function urlSource(address: Address): Source {
  const settings = connectionString(address);
  return async (label) => {
    const { ConnectionPool } = await loadDriver<Driver>('sqlserver', 'mssql');
    let config: Config;
    try {
      ({ config } = new ConnectionPool(settings));
    } catch (error) {
      throw invalid('mssql refused a parameter of the URL', error);
    }
    return openPool(ConnectionPool, config, label);
  };
}

/** Connections like the pool's, but outside it: locks never take one that the protected work needs. */
export function poolSource(given: unknown): Source {
  const pool = given as RawPool | undefined;
  if (typeof pool?.request !== 'function' || typeof pool.connect !== 'function' || !pool.config)
    throw invalid(`pool must be a ConnectionPool of mssql, not ${quote(given)}`);
  return (label) => openPool(pool.constructor as PoolClass, pool.config, label);
}

export function ormSource({ driver, connect }: OrmConnector<RawConnection, Tedious>): Source {
  return async () => {
    const raw = await connect();
    const query: Wire['query'] = ({ text, values = [] }) =>
      new Promise((resolve, reject) => {
        const rows: Row[] = [];
        const request = new driver.Request(text, (error) => (error ? reject(error) : resolve(rows)));
        for (const [i, value] of values.entries())
          request.addParameter(
            `p${i}`,
            driver.TYPES[typeof value === 'string' ? 'NVarChar' : 'BigInt'],
            value,
          );
        request.on('row', (columns) => rows.push(Object.values(columns).map(({ value }) => value)));
        request.setTimeout(0);
        raw.execSql(request);
      });
    return { raw, query };
  };
}

/** `mssql` has only pools, so a connection is a pool of one. */
async function openPool(Pool: PoolClass, config: Config, appName: string): Promise<Wire> {
  const ours = {
    ...config,
    pool: { min: 1, max: 1 },
    stream: false,
    validateConnection: false,
    options: { ...config.options, appName, requestTimeout: 0, enableImplicitTransactions: false },
  };
  const pool = new Pool(ours);
  pool.on('error', ignore);
  await pool.connect();
  const raw = await pool.acquire(pool).catch(async (error: unknown) => {
    await pool.close();
    throw error;
  });
  pool.release(raw);
  return {
    raw,
    async query({ text, values = [] }) {
      const request = pool.request();
      request.arrayRowMode = true;
      for (const [i, value] of values.entries()) request.input(`p${i}`, value);
      const { recordsets } = await request.query(text).finally(() => pool.pool?.interval?.unref?.());
      return recordsets.flat();
    },
    close: () => pool.close(),
  };
}

function connectionString({ hosts, user, password, path, params }: Address): string {
  const [server, another] = hosts;
  if (!server || another)
    throw invalid('a SQL Server URL names one host: sqlserver://user:password@host/database');
  const settings: [string, string | undefined][] = [
    ['Server', server.port === undefined ? server.host : `${server.host},${server.port}`],
    ['Database', path.slice(1)],
    ['User ID', user],
    ['Password', password],
    ...[...params].map(([name, value]): [string, string] => [SETTINGS[name.toLowerCase()] ?? name, value]),
  ];
  return settings
    .flatMap(([name, value]) => (value ? `${name}="${value.replaceAll('"', '""')}"` : []))
    .join(';');
}
