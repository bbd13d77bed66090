// Every use of a member of mssql or tedious that their documentation does not promise.

import { invalid } from '../../core/errors.ts';
import { checkPrivateMembers } from '../../kit/driver.ts';
import type { RawConnection, RawPool } from './driver.ts';

interface PoolInternals {
  /** Tarn's pool, whose timer runs only while a connection is in use or idle. */
  readonly pool?: { readonly interval?: { unref?(): void } | null };
  acquire(requester: unknown): Promise<RawConnection>;
  release(connection: RawConnection): void;
}

interface ConnectionInternals {
  readonly closed: boolean;
  readonly socket?: { unref(): void };
}

/** Returns the connection of a pool of one, and leaves it in the pool. */
export async function onlyConnectionOf(pool: RawPool): Promise<RawConnection> {
  checkPrivateMembers('mssql', pool, { acquire: 'function', release: 'function', pool: 'object' });
  const internals = pool as unknown as PoolInternals;
  const raw = await internals.acquire(pool);
  internals.release(raw);
  if (typeof raw.execSql === 'function') return raw;
  throw invalid(
    "the pool must be one of 'mssql', which runs on tedious: with mssql/msnodesqlv8 a lost connection would go unnoticed",
  );
}

export function unrefPool(pool: RawPool): void {
  (pool as unknown as PoolInternals).pool?.interval?.unref?.();
}

/** Throws `UNSUPPORTED` if the functions below would not work on this open connection. */
export function checkConnection(raw: RawConnection): void {
  checkPrivateMembers('tedious', raw, { closed: 'boolean', 'socket.unref': 'function' });
}

export function unrefConnection(raw: RawConnection): void {
  (raw as unknown as ConnectionInternals).socket?.unref();
}

export function isClosed(raw: RawConnection): boolean {
  return (raw as unknown as ConnectionInternals).closed;
}
