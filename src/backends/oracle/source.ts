import { invalid } from '../../core/errors.ts';
import { type Address, formatHost } from '../../kit/url.ts';
import { quote } from '../../util/text.ts';
import type { Driver, RawConnection, RawPool } from './driver.ts';
import type { Tenure } from './link.ts';

/** Where connections come from. */
export interface Source {
  readonly tenure: Tenure;
  /** The most that session locks may have. The table then gets one more. */
  readonly quota?: number;
  open(driver: Driver): Promise<RawConnection>;
}

/** One for locks, one for the table, and one for the work. */
const SMALLEST_POOL = 3;
/** Parameters that are options of the driver. The others are Easy Connect's. */
const DRIVER_OPTIONS = ['configDir', 'walletLocation', 'walletPassword', 'edition'];

export function urlSource({ hosts, user, password, path, params }: Address): Source {
  if (hosts.length === 0)
    throw invalid('an Oracle URL names a host: oracle://user:password@host:1521/service');
  const { protocol, service_name: service = path.slice(1), ...rest } = Object.fromEntries(params);
  const [options, settings] = [true, false].map((isOption) =>
    Object.entries(rest).filter(([name]) => DRIVER_OPTIONS.includes(name) === isOption),
  );
  const connectString = [
    protocol && `${protocol}://`,
    hosts.map(formatHost).join(','),
    service && `/${service}`,
    settings?.map(([name, value], i) => `${i === 0 ? '?' : '&'}${name}=${value}`).join(''),
  ].join('');
  // Keepalive is off unless `expireTime` gives its minutes.
  const config = { user, password, connectString, expireTime: 1, ...Object.fromEntries(options ?? []) };
  return { tenure: 'ours', open: (driver) => driver.getConnection(config) };
}

/** A pool does not give away its password, so locks have to borrow from it. They take about half at most. */
export function poolSource(given: unknown): Source {
  const pool = given as RawPool | undefined;
  if (typeof pool?.getConnection !== 'function' || typeof pool.poolMax !== 'number')
    throw invalid(`pool must be a pool of oracledb, not ${quote(given)}`);
  if (pool.poolMax < SMALLEST_POOL)
    throw invalid(
      `locks could use up a pool of ${pool.poolMax}: raise poolMax to ${SMALLEST_POOL}, or give a URL`,
    );
  const quota = Math.max(1, Math.floor(pool.poolMax / 2) - 1);
  return { tenure: 'borrowed', quota, open: () => pool.getConnection() };
}

export function connectionSource(given: unknown): Source {
  const raw = given as RawConnection | undefined;
  if (typeof raw?.execute !== 'function' || typeof raw.break !== 'function')
    throw invalid(`connection must be one connection of oracledb, not ${quote(given)}`);
  return { tenure: 'lent', quota: 1, open: async () => raw };
}

export function ormSource({ connect }: { connect(): Promise<RawConnection> }): Source {
  return { tenure: 'ours', open: connect };
}
