import { invalid } from '../../core/errors.ts';
import { type Address, formatHost } from '../../kit/url.ts';
import { quote } from '../../util/text.ts';
import type { Ownership } from './connection.ts';
import type { Driver, RawConnection, RawPool } from './driver.ts';
import { readAddress } from './url.ts';

/** Where connections come from. */
export interface Source {
  readonly ownership: Ownership;
  /** The user's one connection, if that is all there is. */
  readonly borrowed?: object;
  /** The most that session locks may have. The table then gets one more. */
  readonly maxSessions?: number;
  /** The URL's hosts and ports. */
  readonly server?: string;
  /** Whether the connections are encrypted, where that is known. */
  readonly tls?: boolean | undefined;
  open(driver: Driver): Promise<RawConnection>;
}

/** One for locks, one for the table, and one for the work. */
const SMALLEST_POOL = 3;

export function urlSource(address: Address): Source {
  const { options, tls } = readAddress(address);
  return {
    ownership: 'ours',
    server: address.hosts.map(formatHost).join(),
    tls,
    open: (driver) => driver.getConnection(options),
  };
}

/** A pool does not show its password, so locks have to use its connections. They take about half at most. */
export function poolSource(given: unknown): Source {
  const pool = given as RawPool | undefined;
  if (typeof pool?.getConnection !== 'function' || typeof pool.poolMax !== 'number')
    throw invalid(`pool must be a pool of oracledb, not ${quote(given)}`);
  if (pool.poolMax < SMALLEST_POOL)
    throw invalid(
      `locks could use up a pool of ${pool.poolMax}: raise poolMax to ${SMALLEST_POOL}, or give a URL`,
    );
  const maxSessions = Math.max(1, Math.floor(pool.poolMax / 2) - 1);
  return { ownership: 'pooled', maxSessions, open: () => pool.getConnection() };
}

export function borrowedSource(given: unknown): Source {
  const raw = given as RawConnection | undefined;
  if (typeof raw?.execute !== 'function' || typeof raw.break !== 'function')
    throw invalid(`connection must be one connection of oracledb, not ${quote(given)}`);
  return { ownership: 'user', borrowed: raw, maxSessions: 1, open: async () => raw };
}

export function ormSource({ connect }: { connect(): Promise<RawConnection> }): Source {
  return { ownership: 'ours', open: connect };
}
