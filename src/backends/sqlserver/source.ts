import { invalid } from '../../core/errors.ts';
import { loadDriver } from '../../kit/driver.ts';
import type { Row } from '../../kit/sql/dialect.ts';
import type { OrmConnector } from '../../kit/sql/orm-connectors.ts';
import type { Address } from '../../kit/url.ts';
import { ignore } from '../../util/errors.ts';
import { quote } from '../../util/text.ts';
import type { DriverConnection } from './connection.ts';
import type { Driver, PoolClass, PoolConfig, RawConnection, RawPool, Tedious } from './driver.ts';
import { isTransientNumber } from './errors.ts';
import { onlyConnectionOf, unrefPool } from './private.ts';
import { readAddress } from './url.ts';

const MSSQL = { name: 'mssql', minVersion: '9', bundled: () => import('mssql' as string) };

/** Where connections come from. */
export interface Source {
  /** The URL's host and port. */
  readonly server?: string;
  /** The instance that the server must turn out to be. */
  readonly instance?: string | undefined;
  /** Opens a connection of our own, with `appName` as its application name where that can be done. */
  open(appName: string): Promise<DriverConnection>;
}

export function urlSource(address: Address): Source {
  const { connectionString, options, authentication, instance } = readAddress(address);
  return {
    server: address.hosts.map(({ host, port }) => (port === undefined ? host : `${host}:${port}`)).join(),
    instance,
    async open(appName) {
      const { ConnectionPool } = await loadDriver<Driver>('sqlserver', MSSQL);
      let config: PoolConfig;
      try {
        ({ config } = new ConnectionPool(connectionString));
      } catch (error) {
        throw invalid('mssql refused a parameter of the URL', error);
      }
      const merged = {
        ...config,
        ...(authentication && { authentication }),
        options: { ...config.options, ...options },
      };
      return openPoolOfOne(ConnectionPool, merged, appName);
    },
  };
}

/** Connections like the pool's, but outside it, so that locks never take one that the protected work needs. */
export function poolSource(given: unknown): Source {
  const pool = given as RawPool | undefined;
  if (typeof pool?.request !== 'function' || typeof pool.connect !== 'function' || !pool.config)
    throw invalid(`pool must be a ConnectionPool of mssql, not ${quote(given)}`);
  return { open: (appName) => openPoolOfOne(pool.constructor as PoolClass, pool.config, appName) };
}

export function ormSource({ driver, connect }: OrmConnector<RawConnection, Tedious>): Source {
  async function open(): Promise<DriverConnection> {
    const raw = await connect();
    const query: DriverConnection['query'] = ({ text, values = [] }) =>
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
        // Zero turns off the user's `requestTimeout`, which would cancel a wait.
        request.setTimeout(0);
        raw.execSql(request);
      });
    return { raw, query };
  }
  return { open };
}

/** `mssql` has only pools, so a connection is a pool of one. */
async function openPoolOfOne(
  Pool: PoolClass,
  config: PoolConfig,
  appName: string,
): Promise<DriverConnection> {
  let loginError: number | undefined;
  const ours = {
    ...config,
    pool: { min: 1, max: 1 },
    stream: false,
    validateConnection: false,
    options: {
      ...config.options,
      appName,
      requestTimeout: 0,
      enableImplicitTransactions: false,
      maxRetriesOnTransientErrors: 0,
    },
    beforeConnect(raw: RawConnection) {
      // The driver keeps only the last message of a failed login, and drops its number. The first says why.
      raw.on('errorMessage', ({ number }) => {
        if (loginError === undefined || isTransientNumber(number)) loginError = number;
      });
      config.beforeConnect?.(raw);
    },
  };
  const pool = new Pool(ours);
  pool.on('error', ignore);
  let raw: RawConnection;
  try {
    await pool.connect();
    raw = await onlyConnectionOf(pool);
  } catch (error) {
    await pool.close().catch(ignore);
    throw loginError === undefined ? error : Object.assign(error as Error, { number: loginError });
  }
  return {
    raw,
    isEncrypted: (config.options?.encrypt ?? config.encrypt) !== false,
    async query({ text, values = [] }) {
      const request = pool.request();
      request.arrayRowMode = true;
      for (const [i, value] of values.entries()) request.input(`p${i}`, value);
      const { recordsets } = await request.query(text).finally(() => unrefPool(pool));
      return recordsets.flat();
    },
    close: () => pool.close(),
  };
}
